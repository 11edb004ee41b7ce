"""What has been done to each version, in PREMIS' terms.

Its record tells of its ingestion, and the record of its deletion of that. The other events are
rows, which `write_back.py` also writes to the storages, so that they outlive the database.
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
    RECOVERY = "recovery"  # a repair, or an undeletion
    DELETION = "deletion"
    DEACCESSION = "deaccession"  # of its copies in a storage that is retired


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
    storage: str | None = None  # with the next two: the copy that a check or a repair was of
    key: str | None = None
    problem: str | None = word()
    unwritten: str | None = None  # the storages that are yet to have it, each between line ends

    def to_json(self) -> Json:
        shown = {"time": clock.iso(self.at), "event": self.event, "outcome": self.outcome}
        return shown | {"actor": self.actor, "detail": self.detail, "version": self.version}


events = Rows(HistoryEvent)


def operator() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # as in a container
        user = f"user {os.getuid()}"
    return as_text(f"{user}@{socket.gethostname()}")


def the_service(part: str) -> str:
    return as_text(f"{part} on {socket.gethostname()}")


def new(
    record: Record, at: float, event: Premis, outcome: str, actor: str, detail: str
) -> HistoryEvent:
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
    lines = "".join(f"{name}\n" for name in sorted(set(names)))
    return f"\n{lines}" if lines else None


def names_in(lines: str | None) -> list[str]:
    return list(filter(None, (lines or "").split("\n")))


def send_to(connection: Connection, records: Collection[Record], storages: Collection[str]) -> None:
    """Has all that is known of these versions written there too."""
    numbers = {record.number for record in records}
    own = queries.among(connection, events.c.uuid, {uuid for uuid, _ in numbers})
    with events.editing(connection, own) as found:
        for event in (it for it in found if (it.uuid, it.version) in numbers):
            event.unwritten = as_lines([*names_in(event.unwritten), *storages])


def of_deletion(deletion: Deletion, record: Record) -> HistoryEvent:
    detail = f"Replaced by V{deletion.replaced_by}." if deletion.replaced_by else "Deleted."
    if deletion.kept_until:
        detail += f" It can be undeleted until {clock.iso(deletion.kept_until, 'seconds')}."
    actor = deletion.actor or "unknown"
    return new(record, deletion.deleted_at, Premis.DELETION, SUCCESS, actor, detail)


def of(db: Database, row: Version) -> list[Json]:
    """The oldest first."""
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
    owner = record.metadata["sessionOwner"]
    found.insert(0, new(record, record.stored_at, Premis.INGESTION, SUCCESS, owner, detail))
    found += [of_deletion(deletion, record)] if deletion else []
    told = {event.at for event in found}
    for it in held:
        if it.intact_at and round(it.intact_at, 3) not in told:
            detail = f"All was intact in {it.storage}. This is the last check that it passed."
            found.append(
                new(record, it.intact_at, Premis.FIXITY_CHECK, SUCCESS, "dataprovider", detail)
            )
    return [event.to_json() | {"aip": record.urn} for event in sorted(found, key=lambda it: it.at)]


def to_bytes(batch: list[HistoryEvent]) -> bytes:
    def written(it: HistoryEvent) -> Json:
        place = {
            "storage": it.storage,
            "path": percent_encoded(it.key or ""),
            "problem": it.problem,
        }
        return {"uuid": it.uuid} | it.to_json() | (place if it.key else {})

    return seal.sealed({"events": list(map(written, batch))})


def from_bytes(data: bytes) -> Iterator[HistoryEvent]:
    """Raises ValueError if it is damaged."""
    if not seal.is_sound(data):
        raise ValueError("it does not match its own checksum")
    for it in seal.opened(data)["events"]:
        told = (it[key] for key in ("event", "outcome", "actor", "detail"))
        place = it.get("storage"), percent_decoded(it.get("path", "")) or None, it.get("problem")
        yield from events.of(
            [(None, it["uuid"], it["version"], clock.parse_date(it["time"]), *told, *place)]
        )


def add_the_unknown(connection: Connection, batch: list[HistoryEvent]) -> None:
    def traits(it: HistoryEvent) -> object:
        return it.uuid, it.version, round(it.at * 1000), it.event, it.outcome, it.detail

    own = queries.among(connection, events.c.uuid, {it.uuid for it in batch})
    known = set(map(traits, events.load(connection, events.query.where(own))))
    events.add(connection, {traits(it): it for it in batch if traits(it) not in known}.values())
