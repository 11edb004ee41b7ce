"""`dismiss`: ends failures that will never be fixed, in acquisition and at the ingest alike."""

from collections.abc import Callable
from functools import partial

from dataprovider.acquisition import dismiss as acquisition
from dataprovider.acquisition.dismiss import Dismissed, as_reason
from dataprovider.acquisition.reports import lookup
from dataprovider.batches import Stop
from dataprovider.commands import explain
from dataprovider.config.users import Role
from dataprovider.ingest import retries
from dataprovider.names import first_few
from dataprovider.service import activity
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


def by_name(site: Site, caller: Caller, subjects: list[str], reason: str) -> list[Dismissed]:
    """Dismisses products or files, each named as an operator would type it."""
    paths = {subject: lookup.path_meant(site.db, site.config, subject) for subject in subjects}
    return _dismiss(site, caller, partial(acquisition.dismiss, site.db, paths), reason)


def chosen(
    site: Site, caller: Caller, chain: str, names: list[str], paths: list[str], reason: str
) -> list[Dismissed]:
    """Dismisses these products and files of a chain, except those that have recovered."""
    work = partial(acquisition.dismiss_chosen, site.db, chain, names, paths)
    return _dismiss(site, caller, work, reason)


def left_incomplete(site: Site, chain: str, paths: list[str]) -> list[str]:
    """Returns the products that would wait in vain if these files were dismissed."""
    job = partial(_waiting_for, chain, paths)
    return explain.with_the_naming_plugins(site, chain, job) if paths else []


def _waiting_for(chain: str, paths: list[str], site: Site, stop: Stop) -> list[str]:
    return lookup.waiting_for(site.db, site.config, chain, paths)


def _dismiss(
    site: Site, caller: Caller, work: Callable[[str], list[Dismissed]], reason: str
) -> list[Dismissed]:
    """Calls `work` with the reason, and keeps the ingest from retrying what it has dismissed."""
    caller.require(Role.OPERATOR)
    if done := work(reason := as_reason(reason)):
        retries.give_up(site.db, [item.request_id for item in done if item.request_id])
        target = first_few([item.subject for item in done], 20)
        activity.record(site.db, caller.name, "dismiss", target, len(done), reason)
    return done
