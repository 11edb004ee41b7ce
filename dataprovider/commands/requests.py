"""`retry` and `decide`: grant ingest requests again, and see them through to their answers."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from dataprovider.batches import Stop
from dataprovider.config.users import Role
from dataprovider.db.queries import Condition
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_handling import Granted
from dataprovider.service import activity
from dataprovider.service.callers import Caller
from dataprovider.service.driver import Driver
from dataprovider.service.site import Site


def retry(site: Site, caller: Caller, chosen: list[Condition], by_name: bool) -> Iterator[Granted]:
    """Grants the chosen requests that are in ERROR again, a batch at a time.

    A request that a later one has overtaken is retried only `by_name`, which is when the operator
    has given its id.
    """
    caller.require(Role.OPERATOR)
    batches = request_handling.retry(site.db, *chosen, by_name=by_name)
    return _recorded(site, caller, "retry", "", batches)


def decide(
    site: Site, caller: Caller, chosen: list[Condition], mode: str, allows_older: bool
) -> Iterator[Granted]:
    """Gives a versioning mode to the chosen requests that await one, a batch at a time."""
    caller.require(Role.OPERATOR)
    batches = request_handling.decide(site.db, mode, *chosen, allows_older=allows_older)
    return _recorded(site, caller, "decide", f"{mode} for ", batches)


def decide_one(
    site: Site, caller: Caller, request_id: str, mode: str, allows_older: bool, how: str
) -> Granted:
    """Decides one request, or raises the reason why it cannot be decided.

    `how` is the text that tells the user how to allow older content.
    """
    caller.require(Role.OPERATOR)
    granted = request_handling.decide_one(site.db, request_id, mode, allows_older, how)
    activity.record(site.db, caller.name, "decide", f"{mode} for {_named(site, granted)}", 1)
    return granted


def _recorded(
    site: Site, caller: Caller, action: str, prefix: str, batches: Iterator[Granted]
) -> Iterator[Granted]:
    """Yields the batches, and records them as one act, which the first request begins."""
    with ExitStack() as stack:
        result = None
        for granted in batches:
            if granted.request_ids:
                result = result or stack.enter_context(
                    activity.under_way(site.db, caller.name, action, prefix + _named(site, granted))
                )
                result.count += len(granted.request_ids)
            yield granted


def _named(site: Site, granted: Granted) -> str:
    """Returns the provider ids of the first few of these requests."""
    first, more = granted.request_ids[:5], granted.request_ids[5:]
    found = request_handling.find(site.db, *request_handling.selecting(first))
    return ", ".join(it.provider_id or it.request_id for it in found) + " and more" * bool(more)


def see_through(driver: Driver, batches: Iterable[list[str]], stop: Stop) -> Iterator[Request]:
    """Works on each batch of request ids until all are answered, and yields those requests."""
    db = driver.site.db
    for request_ids in filter(None, batches):
        chosen = request_handling.selecting(request_ids, with_replaced=True)
        driver.finish({request.owner for request in request_handling.find(db, *chosen)}, stop)
        yield from request_handling.find(db, *chosen)
