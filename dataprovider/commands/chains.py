"""Operations on a chain: ask a service to run it, `stop`, `pause`, `resume` and `since`."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dataprovider import clock
from dataprovider.acquisition import control, stopping
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.control import Order
from dataprovider.acquisition.dismiss import as_reason
from dataprovider.acquisition.run import chain_lock
from dataprovider.acquisition.scan import since
from dataprovider.config.users import Role
from dataprovider.errors import BadInput, Busy, Unavailable
from dataprovider.names import first_few
from dataprovider.service import activity, registry
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


def ask_for_a_run(site: Site, caller: Caller, chain: str, session: str | None = None) -> None:
    """Asks whichever service has the acquisition role to run the chain. It does not wait."""
    caller.require(Role.OPERATOR)
    if session is not None and not (0 < len(session) <= 128 and session.isprintable()):
        raise BadInput("A session's name must be printable text of 1 to 128 characters.")
    _ask_a_service(site, chain, Order.RUN, session, None)
    activity.record(site.db, caller.name, "run", described(chain, Scope(session)))


def ask_for_a_restart(site: Site, caller: Caller, chain: str, scope: Scope) -> None:
    """Asks a service to retry the failures in the scope, as `restart-errors` does."""
    caller.require(Role.OPERATOR)
    narrowing = scope.to_text() if scope.is_narrowed else None
    _ask_a_service(site, chain, Order.RESTART, scope.session, narrowing)
    activity.record(site.db, caller.name, "restart-errors", described(chain, scope))


def described(chain: str, scope: Scope) -> str:
    """Returns the target of a run or a restart, for `activity`."""
    parts = (
        chain,
        scope.session and f"session {scope.session}",
        scope.products and first_few(scope.products, 20),
        scope.cause and "one cause of failure",
    )
    return ", ".join(part for part in parts if part)


def _ask_a_service(
    site: Site, chain: str, order: Order, session: str | None, scope: str | None
) -> None:
    if not registry.alive(site.db, registry.Role.ACQUISITION):
        raise Unavailable("No service with the role acquisition is running.")
    if not control.request(site.db, chain, order, session, scope):
        raise Busy(f"Chain {chain} is busy: an earlier request is still waiting.")


def stop(site: Site, caller: Caller, chain: str, reason: str | None = None) -> None:
    """Tells the chain's run to stop, in whichever process it is. It does not wait."""
    with _recorded(site, caller, "stop", chain, reason):
        stopping.stop(site.db, chain)


@contextmanager
def _recorded(
    site: Site, caller: Caller, action: str, target: str, reason: str | None
) -> Iterator[None]:
    """Checks that the caller is an operator, and records the act once the block has done it."""
    caller.require(Role.OPERATOR)
    reason = as_reason(reason) if reason else None
    yield
    activity.record(site.db, caller.name, action, target, reason=reason)


def is_running(site: Site, chain: str) -> bool:
    return control.is_running(site.db, site.chain_state(chain))


def wait_until_stopped(site: Site, chain: str, patience: float) -> bool:
    """Returns False if the chain is still running after that many seconds, or runs again."""
    deadline = time.monotonic() + patience
    while is_running(site, chain):
        if time.monotonic() > deadline or not site.chain_state(chain).stopped:
            return False
        time.sleep(0.05)
    return True


def pause(site: Site, caller: Caller, chain: str, reason: str | None = None) -> None:
    with _recorded(site, caller, "pause", chain, reason):
        control.set_paused(site.db, chain, True)


def resume(site: Site, caller: Caller, chain: str, reason: str | None = None) -> None:
    with _recorded(site, caller, "resume", chain, reason):
        control.set_paused(site.db, chain, False)


def since_dates(site: Site, chain: str, path: str | None) -> list[since.SinceDate]:
    """Returns the chain's since-dates, or those of one scan path as an operator has typed it."""
    settings = site.config.chain(chain)
    dates = since.dates_of(site.db, chain, settings)
    if path is None:
        return dates
    meant = {os.path.abspath(os.path.join(start, path)) for start in ("", site.path.parent)}
    meant.add(path.rstrip("/"))
    if not (found := [date for date in dates if date.path in meant]):
        here = os.getcwd().rstrip("/") + "/"
        known = ", ".join(root.removeprefix(here) for root in settings.all_roots)
        raise BadInput(f"{path} is not a scan path of {chain}, which has: {known}")
    return found


def move_since_dates(
    site: Site, caller: Caller, chain: str, path: str | None, moment: float | None
) -> None:
    """Sets the since-dates to the moment. None sets each back to its date in chains.yaml."""
    where_to = "back to chains.yaml's date" if moment is None else f"to {clock.iso(moment)}"
    target = ", ".join(filter(None, [chain, path, where_to]))
    with _recorded(site, caller, "since", target, None), chain_lock(site.db, chain, patience=2):
        dates = since_dates(site, chain, path)
        for date in dates:
            date.set_to(date.configured if moment is None else moment)
        since.save(site.db, dates)
