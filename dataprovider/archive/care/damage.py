"""Keeps the list of damaged copies. Each stays listed until it is repaired or found intact."""

import time
from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import Connection, func, select

from dataprovider import events as log
from dataprovider.archive import collections, copies, history, notices
from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.tables import BRIEF, Damage, aips, damages
from dataprovider.archive.copies import Finding
from dataprovider.archive.history import FAILURE, SUCCESS, Premis, events
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.names import as_text

IS_LISTED = aips.c.id.in_(select(damages.c.aip))  # Damage has been found in this version.


def note(
    connection: Connection,
    config: Config,
    row_id: int,
    record: Record,
    finding: Finding,
    actor: str,
    now: float,
) -> None:
    """Lists a damaged copy, or takes it off the list again if the finding says it was repaired.

    The history gets an event when the fault is first found, and another when it is repaired.
    """
    place = Place(finding.storage, finding.file or "")
    own = (damages.c.aip == row_id, damages.c.storage == place.storage, damages.c.key == place.key)
    if not connection.scalar(select(damages.c.id).where(*own)):
        damage = _new(row_id, record, place, finding.problem, as_text(finding.detail), now)
        damage.owner = collections.chain_of(config, record)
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
    """Takes these copies off the list, for every version that shares one of them."""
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
    """Lists the damage again after a rebuild: each copy whose last history event is a failure."""
    with db.write("ingest") as connection:
        of_copies = events.query.where(events.c.key.is_not(None)).order_by(events.c.at, events.c.id)
        last = {
            (event.uuid, event.version, event.storage, event.key): event
            for event in events.load(connection, of_copies)
        }
        failures = (event for event in last.values() if event.outcome == FAILURE)
        for event in failures:
            own = aips.query.where(aips.c.uuid == event.uuid, aips.c.version == event.version)
            for row in (row for row in aips.load(connection, own) if row.record):
                record = Record.from_bytes(row.record or b"")
                place = Place(event.storage or "", event.key or "")
                known = select(damages.c.id).where(
                    damages.c.aip == row.id,
                    damages.c.storage == event.storage,
                    damages.c.key == event.key,
                )
                if place in record.all_places() and not connection.scalar(known):
                    damages.add(
                        connection,
                        [_new(row.id or 0, record, place, event.problem or "", "", event.at)],
                    )


def _new(
    row_id: int, record: Record, place: Place, problem: str, detail: str, now: float
) -> Damage:
    names = (record.urn, record.owner)
    return damages.of([(None, row_id, *names, *place, problem, detail, now)])[0]


def _tell(
    connection: Connection,
    config: Config,
    record: Record,
    damage: Damage,
    told: tuple[float, Premis, str, str, str],
) -> None:
    """Adds a history event about a copy, and queues a notice.

    `told` has the event's time, kind, outcome, actor and detail.
    """
    event = history.new(record, *told)
    event.storage, event.key, event.problem = damage.storage, damage.key, damage.problem or None
    events.add(connection, [event])
    facts = {"storage": damage.storage, "file": as_text(damage.key), "problem": event.problem}
    notices.of_a_copy(connection, config, record, facts, is_damaged=event.outcome == FAILURE)


def note_what_was_met(
    ownership: Ownership, storages: CheckedStorages, record: Record, actor: str
) -> list[str]:
    """Lists the damage that was met while this version's files were read through `storages`.

    Returns a message for each damaged copy.
    """
    found = []
    for place in [place for place in record.all_places() if place in storages.faults]:
        if (fault := storages.faults.pop(place, None)) is None:
            continue
        finding = copies.finding_of(record.urn, place, fault)
        if finding.is_damage and place.storage in ownership.storages.names:
            with suppress(Problem):  # The whole storage may have gone away, which is not damage.
                storages.check_again(place.storage)
                _note_if_live(ownership, record, finding, actor)
                found.append(f"{as_text(place.key)} is {finding.problem} in {place.storage}.")
    return [f"{message} Run `dataprovider verify --repair`." for message in found]


def _note_if_live(ownership: Ownership, record: Record, finding: Finding, actor: str) -> None:
    uuid, version = record.number
    with ownership.db.write("ingest") as connection:
        own = (aips.c.uuid == uuid, aips.c.version == version, aips.c.record.is_not(None))
        if found := connection.scalar(select(aips.c.id).where(*own)):
            note(connection, ownership.config, found, record, finding, actor, time.time())


def of(db: Database, ids: Collection[int | None]) -> list[Damage]:
    """Returns the listed damage of the versions with these row ids."""
    with db.read() as connection:
        return damages.load(
            connection, damages.query.where(queries.among(connection, damages.c.aip, ids))
        )


def by_version(db: Database, uuid: str) -> dict[int, list[Damage]]:
    """Returns the damage of each live version of a product that has any.

    Versions may share a copy. Its damage counts for each, whichever of them it was found in.
    """
    own = select(aips.c.id).where(aips.c.uuid == uuid, IS_LIVE)
    ids = [row_id for (row_id,) in db.rows(own)]
    if not (listed := {Place(it.storage, it.key): it for it in of(db, ids)}):
        return {}
    found = {}
    for data in db.stream(select(aips.c.record).where(aips.c.uuid == uuid, IS_LIVE)):
        record = Record.from_bytes(data)
        if damaged := [listed[place] for place in record.all_places() if place in listed]:
            found[record.version] = damaged
    return found


def of_version(db: Database, uuid: str, version: int) -> list[Damage]:
    return by_version(db, uuid).get(version, [])


def urns_among(db: Database, urns: list[str]) -> set[str]:
    """Returns those of these versions in which damage has been found."""
    return {urn for (urn,) in db.rows(select(damages.c.urn).where(damages.c.urn.in_(urns)))}


def of_copies(db: Database, storage: str | None, window: slice) -> list[Damage]:
    """Returns a page of the damaged copies, each once, the latest first."""
    first = select(func.min(damages.c.id)).group_by(damages.c.storage, damages.c.key)
    first = first.where(damages.c.storage == storage) if storage else first
    return queries.newest(db, Damage, [damages.c.id.in_(first)], window)


def places_of(db: Database, record: Record) -> set[Place]:
    """Returns the places of this version's copies that are listed as damaged."""
    return set(
        map(
            Place._make,
            db.rows(select(damages.c.storage, damages.c.key).where(damages.c.urn == record.urn)),
        )
    )


def counts_by_owner(db: Database) -> dict[str, int]:
    """Returns how many versions have damage, for each session owner."""
    counted = select(damages.c.owner, func.count(damages.c.aip.distinct())).group_by(
        damages.c.owner
    )
    return {owner: count for owner, count in db.rows(counted)}
