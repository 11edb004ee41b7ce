"""`retry` and `decide`: grant ingest requests again, and see them through to their answers."""

from collections.abc import Iterable, Iterator

from dataprovider.batches import Stop
from dataprovider.db.queries import Condition
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_handling import Granted
from dataprovider.service.driver import Driver
from dataprovider.service.site import Site


def retry(site: Site, chosen: list[Condition], by_name: bool) -> Iterator[Granted]:
    """Grants the chosen requests that are in ERROR again, a batch at a time.

    A request that a later one has overtaken is retried only `by_name`, which is when the operator
    has given its id.
    """
    return request_handling.retry(site.db, *chosen, by_name=by_name)


def decide(site: Site, chosen: list[Condition], mode: str, allows_older: bool) -> Iterator[Granted]:
    """Gives a versioning mode to the chosen requests that await one, a batch at a time."""
    return request_handling.decide(site.db, mode, *chosen, allows_older=allows_older)


def decide_one(site: Site, request_id: str, mode: str, allows_older: bool, how: str) -> Granted:
    """Decides one request, or raises the reason why it cannot be decided.

    `how` is the text that tells the user how to allow older content.
    """
    return request_handling.decide_one(site.db, request_id, mode, allows_older, how)


def see_through(driver: Driver, batches: Iterable[list[str]], stop: Stop) -> Iterator[Request]:
    """Works on each batch of request ids until all are answered, and yields those requests."""
    db = driver.site.db
    for request_ids in filter(None, batches):
        chosen = request_handling.selecting(request_ids, with_replaced=True)
        driver.finish({request.owner for request in request_handling.find(db, *chosen)}, stop)
        yield from request_handling.find(db, *chosen)
