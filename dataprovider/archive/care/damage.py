"""The copies that a check has found damaged. Each is listed until a check finds it intact."""

import time
from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import Connection, Index, func, select

from dataprovider import clock
from dataprovider import events as log
from dataprovider.archive import copies, history, notices
from dataprovider.archive.catalogue.tables import BRIEF, aips
from dataprovider.archive.copies import Finding
from dataprovider.archive.history import FAILURE, SUCCESS, Premis, events
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.names import as_text


class Damage(TableModel, table=True):
    __tablename__ = "damages"
    __table_args__ = (Index("damages_of_aip", "aip"),)

    id: int | None = row_id()
    aip: int
    urn: str
    owner: str
    storage: str
    key: str
    problem: str = word()
    detail: str
    found_at: float
    retry_at: float = 0  # when an audit is to look at it again

    def to_json(self) -> Json:
        return {
            "aip": self.urn,
            "storage": self.storage,
            "file": as_text(self.key),
            "problem": self.problem,
            "detail": self.detail,
            "found": clock.iso(self.found_at),
        }


damages = Rows(Damage)


def note(
    connection: Connection,
    config: Config,
    row_id: int,
    record: Record,
    finding: Finding,
    actor: str,
    now: float,
) -> None:
    """A fault is an event when it is first found, and its repair is one."""
    place = Place(finding.storage, finding.file or "")
    own = (damages.c.aip == row_id, damages.c.storage == place.storage, damages.c.key == place.key)
    if not connection.scalar(select(damages.c.id).where(*own)):
        damage = _new(row_id, record, place, finding.problem, as_text(finding.detail), now)
        damages.add(connection, [damage])
        why = f" ({finding.detail})" if finding.detail else ""
        text = f"{place.key} is {finding.problem} in {place.storage}{why}."
        _tell(connection, config, record, damage, (now, Premis.FIXITY_CHECK, FAILURE, actor, text))
        log.warning("storage.damaged", text, chain=damage.owner, product=record.provider_id)
    if finding.repaired:
        end(connection, config, [place], actor, now, is_repaired=True)


def end(
    connection: Connection,
    config: Config,
    places: Collection[Place],
    actor: str,
    now: float,
    is_repaired: bool,
) -> None:
    """For every version that shares one of these copies."""
    at_places = queries.among(connection, damages.c.key, {place.key for place in places})
    for damage in damages.load(connection, damages.query.where(at_places)):
        if Place(damage.storage, damage.key) in places:
            connection.execute(damages.delete().where(damages.c.id == damage.id))
            record = Record.from_bytes(
                connection.scalar(select(BRIEF).where(aips.c.id == damage.aip)) or b""
            )
            event, what = (
                (Premis.RECOVERY, "was repaired")
                if is_repaired
                else (Premis.FIXITY_CHECK, "is intact again")
            )
            text, damage.problem = f"{damage.key} {what} in {damage.storage}.", ""
            _tell(connection, config, record, damage, (now, event, SUCCESS, actor, text))
            log.info("storage.repaired", text, chain=damage.owner, product=record.provider_id)


def restore(db: Database) -> None:
    """After a rebuild: what the histories say was found, and was not put right."""
    with db.write("ingest") as connection:
        of_copies = events.query.where(events.c.key.is_not(None)).order_by(events.c.at, events.c.id)
        last = {
            (it.uuid, it.version, it.storage, it.key): it
            for it in events.load(connection, of_copies)
        }
        for it in (it for it in last.values() if it.outcome == FAILURE):
            own = aips.query.where(aips.c.uuid == it.uuid, aips.c.version == it.version)
            for row in (row for row in aips.load(connection, own) if row.record):
                record = Record.from_bytes(row.record or b"")
                place = Place(it.storage or "", it.key or "")
                known = select(damages.c.id).where(
                    damages.c.aip == row.id,
                    damages.c.storage == it.storage,
                    damages.c.key == it.key,
                )
                if place in record.all_places() and not connection.scalar(known):
                    damages.add(
                        connection, [_new(row.id or 0, record, place, it.problem or "", "", it.at)]
                    )


def _new(
    row_id: int, record: Record, place: Place, problem: str, detail: str, now: float
) -> Damage:
    names = (record.urn, record.metadata["sessionOwner"])
    return damages.of([(None, row_id, *names, *place, problem, detail, now)])[0]


def _tell(
    connection: Connection,
    config: Config,
    record: Record,
    damage: Damage,
    told: tuple[float, Premis, str, str, str],
) -> None:
    event = history.new(record, *told)
    event.storage, event.key, event.problem = damage.storage, damage.key, damage.problem or None
    events.add(connection, [event])
    facts = {"storage": damage.storage, "file": as_text(damage.key), "problem": event.problem}
    notices.of_a_copy(connection, config, record, facts, is_damaged=event.outcome == FAILURE)


def note_what_was_met(
    ownership: Ownership, storages: CheckedStorages, record: Record, actor: str
) -> list[str]:
    """Lists the damage that reads of this version's files have met, and returns it in words."""
    found = []
    for place in [it for it in record.all_places() if it in storages.faults]:
        if (fault := storages.faults.pop(place, None)) is None:
            continue
        finding = copies.finding_of(record.urn, place, fault)
        if finding.is_damage and place.storage in ownership.storages.names:
            with suppress(Problem):  # as when the storage has gone away, which is no damage
                storages.check_again(place.storage)
                _note_if_live(ownership, record, finding, actor)
                found.append(f"{as_text(place.key)} is {finding.problem} in {place.storage}.")
    return [f"{it} Run `dataprovider verify --repair`." for it in found]


def _note_if_live(ownership: Ownership, record: Record, finding: Finding, actor: str) -> None:
    uuid, version = record.number
    with ownership.db.write("ingest") as connection:
        own = (aips.c.uuid == uuid, aips.c.version == version, aips.c.record.is_not(None))
        if found := connection.scalar(select(aips.c.id).where(*own)):
            note(connection, ownership.config, found, record, finding, actor, time.time())


def of(db: Database, ids: Collection[int | None]) -> list[Damage]:
    with db.read() as connection:
        return damages.load(
            connection, damages.query.where(queries.among(connection, damages.c.aip, ids))
        )


def of_version(db: Database, uuid: str, version: int) -> list[Damage]:
    own = select(aips.c.id).where(aips.c.uuid == uuid, aips.c.version == version)
    return of(db, [db.scalar(own)])


def places_of(db: Database, record: Record) -> set[Place]:
    return set(
        map(
            Place._make,
            db.rows(select(damages.c.storage, damages.c.key).where(damages.c.urn == record.urn)),
        )
    )


def counts_by_owner(db: Database) -> dict[str, int]:
    """Of versions."""
    counted = select(damages.c.owner, func.count(damages.c.aip.distinct())).group_by(
        damages.c.owner
    )
    return {owner: count for owner, count in db.rows(counted)}
