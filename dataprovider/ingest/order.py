"""The order of the requests under one provider id, and so of the versions that they make.

Requests are in the order in which the ingest received them, which is that of their row ids. They
are stored in that order too, unless one fails or waits for a decision. A later one may then
overtake it. Old content must not become the latest version by accident, so an overtaken request
goes on only when an operator asks for that, and even then it deletes nothing that came after it.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from dataprovider.db import queries, rows
from dataprovider.ingest import unfinished
from dataprovider.ingest.request import Request, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais import urn


class Overtaker(NamedTuple):
    """A later request of the same provider id, which has been stored or is being stored."""

    request_id: str
    version: int | None  # It has none while it is being stored.

    def __str__(self) -> str:
        what = f"has been stored as V{self.version}" if self.version else "is being stored"
        return f"a later request, {self.request_id}, {what}"


def first_in_line(connection: Connection, provider_ids: Collection[str]) -> set[int]:
    """Returns the row id of the oldest granted request of each provider id, whoever sent it."""
    oldest = select(func.min(requests.c.id)).where(
        queries.among(connection, requests.c.provider_id, provider_ids),
        queries.unindexed(requests.c.state == RequestState.GRANTED),
    )
    return {row_id for (row_id,) in rows.fetch(connection, oldest.group_by(requests.c.provider_id))}


def overtakers(connection: Connection, waiting: Sequence[Request]) -> dict[str, list[Overtaker]]:
    """Returns the later requests that overtook each request, oldest first, by request id.

    A request that has not been overtaken has no entry.
    """
    if not waiting:
        return {}
    query = select(
        *requests.c["id", "request_id", "provider_id", "state", "sip_id", "claim"]
    ).where(
        queries.among(
            connection, requests.c.provider_id, {request.provider_id for request in waiting}
        ),
        queries.unindexed(requests.c.id > min(request.id or 0 for request in waiting)),
    )
    # A deposit that a crash cut short will still enter the catalogue if it is complete. So its
    # requests count as being stored.
    cut_short, by_provider_id = unfinished.blocked(connection), defaultdict(list)
    for row in sorted(connection.execute(query)):
        may_be_stored = row.state == RequestState.GRANTED and row.provider_id in cut_short
        if row.sip_id or row.claim or may_be_stored:
            by_provider_id[row.provider_id].append(row)
    found = {}
    for request in waiting:
        if later := [row for row in by_provider_id[request.provider_id] if row.id > request.id]:
            found[request.request_id] = [
                Overtaker(row.request_id, _version_of(row.sip_id)) for row in later
            ]
    return found


def _version_of(sip_id: str | None) -> int | None:
    parts = urn.parse(sip_id or "")
    return parts[1] if parts else None
