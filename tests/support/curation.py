"""A site with campaigns to withdraw, correct, hold and expire."""

from functools import partial

from tests.support import faults
from tests.support.sips import described

DAY = 86_400


def use(home, collections=None, keep="1d", site=None, **chain):
    settings = {"keep_deleted": keep, "collections": collections or {}} | (site or {})
    home.configure(site=settings, **chain)


def campaign(home, session, *names, **options):
    for name in names:
        home.deliver(name, f"{name} of {session}")
    return home.run("--session", session, **options)


def outcomes(home, *arguments, **options):
    lines = home.json(*arguments, "--yes", **options)
    return sorted((it["providerId"], it["version"], it["outcome"]) for it in lines)


def names(home, *filters):
    return sorted(aip["providerId"] for aip in home.json("aips", *filters))


def values(home, name):
    (aip,) = home.json("aips", "--provider-id", name)
    return described(aip)


def after(days):
    """Returns the option that runs a command so many days from now."""
    return {"prepare": partial(faults.shift_clock, days * DAY)}


def die_after_batches(count):
    """Kills a change to a selection once it has saved so many batches of two versions."""
    from dataprovider.commands.change import Change

    faults.use_batches_of(2)
    carry_out, calls = Change._carry_out, iter(range(count))

    def counted(*arguments):
        if next(calls, None) is None:
            faults.die()
        return carry_out(*arguments)

    faults.inject(Change, "_carry_out", counted)
