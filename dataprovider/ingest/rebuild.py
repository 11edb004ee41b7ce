"""Updates the table of requests to match a catalogue that has been rebuilt."""

import time

from sqlalchemy import Connection, select

from dataprovider import clock
from dataprovider.archive.record import Record
from dataprovider.bus.mailbox import messages
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.ingest.request import Request, add, answer, drop_bodies, requests
from dataprovider.ingest.request_handling import OVERTAKEN
from dataprovider.ingest.request_states import RequestState


def restore_requests(db: Database, versions: list[tuple[Record, bool]]) -> None:
    """Gives each archived version a request in the right state, adding those that are missing.

    `versions` pairs each record with whether it is deleted. A request that is sent again afterwards
    is recognised as a repeat.
    """
    unknown = {record.request_id: (record, is_deleted) for record, is_deleted in versions}
    with db.write("intake") as connection:
        told = []
        with requests.editing(
            connection, queries.among(connection, requests.c.request_id, unknown)
        ) as known:
            for request in known:
                record, is_deleted = unknown.pop(request.request_id)
                if request.state != _state(is_deleted) and request.claim is None:
                    request.move_to(_state(is_deleted), time.time())
                    request.sip_id = record.aip["sipId"]
                    told.append(request)
        drop_bodies(connection, [request.id for request in told])
        told += _end_overtaken(connection, [record for record, _ in unknown.values()])
        answer(connection, [request.response() for request in told])
        add(connection, [_request_of(*version) for version in unknown.values()])


def _end_overtaken(connection: Connection, later: list[Record]) -> list[Request]:
    """Fails the granted requests that were sent before a version in `later` was stored.

    A database from a backup may hold granted requests that have been dealt with since. Storing one
    would make old content the latest version. Returns the requests that it has failed.
    """
    stored_at = {record.provider_id: record.stored_at for record in later}
    chosen = queries.among(connection, requests.c.provider_id, stored_at)
    ended = []
    with requests.editing(connection, chosen) as found:
        for request in found:
            if request.state != RequestState.GRANTED or request.claim:
                continue
            body = connection.scalar(
                select(messages.c.body).where(messages.c.id == request.message_id)
            )
            date = json.member(json.loads(body or b"{}"), "metadata", "submissionDate")
            sent_at = (
                min(clock.parse_date(date), request.created_at) if date else request.created_at
            )
            if sent_at < stored_at[request.provider_id or ""]:
                request.move_to(RequestState.ERROR, time.time(), [OVERTAKEN])
                ended.append(request)
    return ended


def _state(is_deleted: bool) -> RequestState:
    return RequestState.DELETED if is_deleted else RequestState.SUCCESS


def _request_of(record: Record, is_deleted: bool) -> Request:
    return requests.new(
        request_id=record.request_id,
        digest=record.request_digest,
        provider_id=record.provider_id,
        owner=record.owner,
        session=record.metadata["session"],
        state=_state(is_deleted),
        created_at=record.stored_at,
        changed_at=record.stored_at,
        sip_id=record.aip["sipId"],
    )
