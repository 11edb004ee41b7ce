"""Keeps the history of each version, as events that are named as in the PREMIS standard.

The ingestion event is derived from the version's record, and the deletion event from the record of
its deletion. The other events are rows in the database. `write_back.py` also writes those rows to
the storages, so that they survive the loss of the database.
"""

import getpass
import os
import socket
from collections.abc import Collection, Iterable, Iterator
from enum import StrEnum

from sqlalchemy import Connection, Index

from dataprovider import clock
from dataprovider.archive import seal
from dataprovider.archive.catalogue.tables import Version, holdings
from dataprovider.archive.record import Deletion, Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.formats.json import Json
from dataprovider.names import as_text, percent_decoded, percent_encoded

SUCCESS, FAILURE = "success", "failure"


class Premis(StrEnum):
    INGESTION = "ingestion"
    REPLICATION = "replication"
    FIXITY_CHECK = "fixity check"
    RECOVERY = "recovery"  # This is a repair or an undeletion.
    DELETION = "deletion"
    METADATA_MODIFICATION = "metadata modification"
    POLICY_ASSIGNMENT = "policy assignment"  # A hold was placed or lifted.
    DEACCESSION = "deaccession"  # A storage that had copies of the version was retired.


class HistoryEvent(TableModel, table=True):
    __tablename__ = "history"
    __table_args__ = (
        Index("history_of_version", "uuid", "version"),
        sparse_index("history_unwritten", "unwritten", where_set="unwritten"),
    )

    id: int | None = row_id()
    uuid: str = word()
    version: int
    at: float
    event: str = word()
    outcome: str = word()
    actor: str
    detail: str
    # If the event is a check or a repair of one copy, these three give the copy and its fault.
    storage: str | None = None
    key: str | None = None
    problem: str | None = word()
    # The event has still to be written to these storages. See `as_lines` for the format.
    unwritten: str | None = None

    def to_json(self) -> Json:
        shown = {"time": clock.iso(self.at), "event": self.event, "outcome": self.outcome}
        return shown | {"actor": self.actor, "detail": self.detail, "version": self.version}


events = Rows(HistoryEvent)


def operator() -> str:
    """Returns `user@host`, the actor for an event that a command causes."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # The user may have no name, as in a container.
        user = f"user {os.getuid()}"
    return as_text(f"{user}@{socket.gethostname()}")


def the_service(part: str) -> str:
    """Returns the actor for an event that a part of the service causes, such as the audit."""
    return as_text(f"{part} on {socket.gethostname()}")


def new(
    record: Record, at: float, event: Premis, outcome: str, actor: str, detail: str
) -> HistoryEvent:
    """Returns an unsaved event, which is due to be written to each storage of the version."""
    uuid, version = record.number
    return events.new(
        uuid=uuid,
        version=version,
        at=round(at, 3),
        event=event,
        outcome=outcome,
        actor=actor,
        detail=as_text(detail),
        unwritten=as_lines(record.storages),
    )


def as_lines(names: Iterable[str]) -> str | None:
    """Joins names with a line end before and after each, or returns None if there are none.

    In this form, SQL can search the text for a whole name.
    """
    lines = "".join(f"{name}\n" for name in sorted(set(names)))
    return f"\n{lines}" if lines else None


def names_in(lines: str | None) -> list[str]:
    """Returns the names that `as_lines` joined."""
    return list(filter(None, (lines or "").split("\n")))


def send_to(connection: Connection, records: Collection[Record], storages: Collection[str]) -> None:
    """Queues every event of these versions to be written to these storages too."""
    numbers = {record.number for record in records}
    own = queries.among(connection, events.c.uuid, {uuid for uuid, _ in numbers})
    with events.editing(connection, own) as found:
        for event in (event for event in found if (event.uuid, event.version) in numbers):
            event.unwritten = as_lines([*names_in(event.unwritten), *storages])


def with_reason(detail: str, reason: str | None) -> str:
    return f"{detail} Reason: {reason}." if reason else detail


def of_deletion(deletion: Deletion, record: Record) -> HistoryEvent:
    detail = f"Replaced by V{deletion.replaced_by}." if deletion.replaced_by else "Deleted."
    detail = with_reason("Expired." if deletion.expired else detail, deletion.reason)
    if deletion.kept_until:
        detail += f" It can be undeleted until {clock.iso(deletion.kept_until, 'seconds')}."
    actor = deletion.actor or "unknown"
    return new(record, deletion.deleted_at, Premis.DELETION, SUCCESS, actor, detail)


def of(db: Database, row: Version) -> list[Json]:
    """Returns all the events of a version as JSON, the oldest first."""
    deletion = Deletion.from_bytes(row.deletion) if row.deletion else None
    record = (
        Record.from_bytes(row.brief or row.record) if row.record else deletion and deletion.record
    )
    with db.read() as connection:
        own = (events.c.uuid == row.uuid, events.c.version == row.version)
        found = events.load(connection, events.query.where(*own).order_by(events.c.id))
        held = holdings.load(connection, holdings.query.where(holdings.c.aip == row.id))
    if not record:
        return [event.to_json() for event in found]
    session = record.metadata["session"]
    detail = f"Stored as V{record.version}, in session {session}."
    owner = record.owner
    found.insert(0, new(record, record.stored_at, Premis.INGESTION, SUCCESS, owner, detail))
    found += [of_deletion(deletion, record)] if deletion else []
    told = {event.at for event in found}
    for holding in held:
        if holding.intact_at and round(holding.intact_at, 3) not in told:
            detail = f"All was intact in {holding.storage}. This is the last check that it passed."
            found.append(
                new(record, holding.intact_at, Premis.FIXITY_CHECK, SUCCESS, "dataprovider", detail)
            )
    return [
        event.to_json() | {"aip": record.urn} for event in sorted(found, key=lambda event: event.at)
    ]


def to_bytes(batch: list[HistoryEvent]) -> bytes:
    """Returns the content of a history file with these events."""

    def written(event: HistoryEvent) -> Json:
        place = {
            "storage": event.storage,
            "path": percent_encoded(event.key or ""),
            "problem": event.problem,
        }
        return {"uuid": event.uuid} | event.to_json() | (place if event.key else {})

    return seal.sealed({"events": list(map(written, batch))})


def from_bytes(data: bytes) -> Iterator[HistoryEvent]:
    """Yields the events in a history file. Raises ValueError if the file is damaged."""
    if not seal.is_sound(data):
        raise ValueError("it does not match its own checksum")
    for entry in seal.opened(data)["events"]:
        told = (entry[key] for key in ("event", "outcome", "actor", "detail"))
        place = (
            entry.get("storage"),
            percent_decoded(entry.get("path", "")) or None,
            entry.get("problem"),
        )
        yield from events.of(
            [
                (
                    None,
                    entry["uuid"],
                    entry["version"],
                    clock.parse_date(entry["time"]),
                    *told,
                    *place,
                )
            ]
        )


def add_the_unknown(connection: Connection, batch: list[HistoryEvent]) -> None:
    """Adds the events that the database lacks. One event may be in several history files."""

    def traits(event: HistoryEvent) -> object:
        return (
            event.uuid,
            event.version,
            round(event.at * 1000),
            event.event,
            event.outcome,
            event.detail,
        )

    own = queries.among(connection, events.c.uuid, {event.uuid for event in batch})
    known = set(map(traits, events.load(connection, events.query.where(own))))
    events.add(
        connection, {traits(event): event for event in batch if traits(event) not in known}.values()
    )
