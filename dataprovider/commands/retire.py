"""`retire`: stops using a storage.

That is allowed once every version in it is safe in another storage, and no request or deposit is on
its way there.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider.archive import write_back
from dataprovider.archive.care.retire import Retirement
from dataprovider.archive.deletion import queue, remove
from dataprovider.archive.errors import refusal_of_the_retired
from dataprovider.batches import Stop, batched
from dataprovider.bus.mailbox import messages
from dataprovider.db import queries
from dataprovider.errors import Problem, Unavailable
from dataprovider.formats import json
from dataprovider.ingest import recovery, unfinished
from dataprovider.ingest.request import answer, requests, requests_with_bodies
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais.metadata import shared_metadata
from dataprovider.oais.vocabulary import DataType
from dataprovider.service import tasks
from dataprovider.service.site import Site

_WAY_OUT: dict[str, str] = {
    RequestState.GRANTED: "`run` or the service will store it. Then `replicate` again.",
    RequestState.WAITING_VERSIONING_MODE: "`decide` it. Then `replicate` again.",
}


class Obstacle(NamedTuple):
    kind: str  # It is an "aip", a "request" or a "deposit".
    name: str
    reason: str


class Retire:
    """The retirement of a storage. Call `carry_out` only if `obstacles` finds none."""

    def __init__(self, site: Site, storage: str, stop: Stop) -> None:
        self._site, self._storage, self._stop = site, storage, stop
        site.take_ownership()
        self.versions = Retirement(site.ownership, storage, stop)
        self.versions.require_unused()
        self._is_the_default = site.storages.default() == storage
        recovery.recover_due(site.ownership, stop)
        write_back.write_all(site.ownership, stop)

    def obstacles(self) -> Iterator[Obstacle | None]:
        """Yields each obstacle to the retirement, and None now and then to show progress."""
        with self._site.db.read() as connection:
            under_way = list(self._work_under_way(connection))
        yield from under_way
        for found in self.versions.obstacles():
            yield Obstacle("aip", *found) if found else None

    def carry_out(self) -> None:
        site, start = self._site, f"{self._storage} is not retired yet."
        self.versions.carry_out()
        # A REPLACE or a `delete` may have come since the check, and kept a version there.
        for urn, reason in self.versions.kept_only_there():
            raise Problem(f"{start} {urn}: {reason}")
        remove.remove_all_due(site.ownership, site.evidence, self._stop)
        unwritten = write_back.write_all(site.ownership, self._stop)
        if trouble := unwritten[0] if unwritten else queue.held_up(site.db)[1]:
            raise Unavailable(f"{start} {trouble} Run this again.")
        site.ownership.retire(self._storage, self._require_unneeded)

    def end_failed_requests(self) -> int:
        """Gives the failed requests that name the storage its retirement as their new error.

        Returns how many there are. They did not count as obstacles, since some can never succeed.
        """
        site, errors = self._site, refusal_of_the_retired(self._storage).errors
        with site.db.read() as connection:
            failed = [
                request_id for request_id, _ in self._requests(connection, [RequestState.ERROR])
            ]
        for ids in batched(failed):
            with site.db.write("ingest") as connection:
                chosen = queries.among(connection, requests.c.request_id, ids)
                with requests.editing(connection, chosen) as found:
                    still_failed = [
                        request for request in found if request.state == RequestState.ERROR
                    ]
                    for request in still_failed:
                        request.move_to(RequestState.ERROR, time.time(), errors)
                answer(connection, [request.response() for request in still_failed])
        while failed and any(task.job(site, self._stop) for task in tasks.of_responses(site)):
            self._stop.check()
        return len(failed)

    def _require_unneeded(self, connection: Connection) -> None:
        self.versions.require_empty(connection)
        for obstacle in self._work_under_way(connection):
            raise Problem(f"{self._storage} is not retired: {obstacle.name}: {obstacle.reason}")

    def _work_under_way(self, connection: Connection) -> Iterator[Obstacle]:
        for request_id, state in self._requests(connection, list(_WAY_OUT)):
            reason = f"this request is {state}, and is to be stored there. {_WAY_OUT[state]}"
            yield Obstacle("request", request_id, reason)
        for deposit in unfinished.listed(connection):
            if not deposit.is_void and self._storage in dict(deposit.homes):
                reason = "this deposit was cut short, and may have a version there. See `verify`."
                yield Obstacle("deposit", deposit.name, reason)

    def _requests(self, connection: Connection, states: list[str]) -> Iterator[tuple[str, str]]:
        """Yields the id and state of each request in these states that needs the storage.

        A request needs the default storage too, if it names no storage that takes records.
        """
        query = select(requests.c.request_id, requests.c.state, messages.c.body)
        chosen = requests.c.state.in_(states)
        found = connection.execute(query.select_from(requests_with_bodies).where(chosen))
        for request_id, state, body in found:
            targets = shared_metadata(json.loads(body)["metadata"]).storages
            is_named = any(target.plugin_business_id == self._storage for target in targets)
            names_a_home = any(target.takes_type(DataType.AIP) for target in targets)
            if is_named or (self._is_the_default and not names_a_home):
                yield request_id, state
