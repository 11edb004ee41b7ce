"""Deletes and undeletes versions, and tells those who requested them."""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from sqlalchemy import Connection, select

from dataprovider.archive import copies, history, notices, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.care.retire import without_storages
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal
from dataprovider.archive.history import SUCCESS, Premis
from dataprovider.archive.record import Deletion, Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.bus import messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.config.settings import Config
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, Busy, NotFound, Problem, Unavailable
from dataprovider.ingest import unfinished
from dataprovider.ingest.request import answer, requests
from dataprovider.ingest.request_states import RequestState


def delete(ownership: Ownership, record: Record, keep: float) -> None:
    """Refused unless a storage can record it: else it would be undone with the database."""
    _require_one(ownership, record.storages)
    with ownership.db.write("ingest") as connection:
        _require_at_rest(ownership, connection, record.provider_id)
        if catalogue.rows_of(connection, [record.number[0]])[record.number].deletion:
            raise Busy(f"{record.urn} has just been deleted or replaced. Nothing more was done.")
        _withdraw(
            connection,
            ownership.config,
            record.provider_id,
            [record.version],
            queue.DeletionTerms(keep, history.operator()),
        )


def purge(ownership: Ownership, kept: Version) -> None:
    with ownership.db.write("ingest") as connection:
        row = catalogue.rows_of(connection, [kept.uuid])[kept.uuid, kept.version]
        if not row.deletion:
            raise Busy(f"V{row.version} of {row.provider_id} has just been undeleted, and stays.")
        if row.kept_until and (record := Deletion.from_bytes(row.deletion).record):
            queue.purge(connection, row)
            told = Premis.DELETION, SUCCESS, history.operator(), "Purged."
            history.events.add(connection, [history.new(record, time.time(), *told)])


def find_kept(db: Database, name: str) -> Version:
    """By its URN, or the latest that is kept under a provider id."""
    if not (rows := catalogue.named(db, name)):
        raise catalogue.unknown(name)
    if kept := [it for it in rows if (it.kept_until or 0) > time.time()]:
        return kept[-1]
    if deleted := [it for it in rows if it.deletion]:
        raise NotFound(
            f"V{deleted[-1].version} of {deleted[-1].provider_id} was deleted for good: it was "
            "purged, or `keep_deleted` gave it no time, or that time is over."
        )
    raise BadInput(f"{name} is not deleted.")


def undelete(ownership: Ownership, kept: Version, stop: Stop) -> tuple[Record, list[str]]:
    """Only if each of its files has an intact copy. Also returns the damage in the others."""
    deletion, storages = Deletion.from_bytes(kept.deletion or b""), ownership.confirmed()
    record = _whole_record(ownership, storages, deletion, stop)
    with ownership.db.lock(write_back.CHANGING, stop), ownership.db.write("ingest") as connection:
        _require_at_rest(ownership, connection, record.provider_id)
        row = catalogue.rows_of(connection, [kept.uuid])[kept.uuid, kept.version]
        if row.deletion != kept.deletion:
            raise Busy(f"{record.urn} has just been purged or undeleted.")
        record.undeleted_at = now = round(time.time(), 3)
        catalogue.forget(connection, row)
        catalogue.add(connection, [listing := catalogue.listing_of(record, record.to_bytes())])
        catalogue.rank(connection, [record.provider_id])
        record = write_back.revise(connection, listing.row, record)
        queue.call_off(
            connection, deletion, ownership.storages.known().keys() & ownership.storages.names
        )
        undone = history.new(
            record, now, Premis.RECOVERY, SUCCESS, history.operator(), "Undeleted."
        )
        notices.archived(connection, ownership.config, [record])
        history.events.add(connection, [history.of_deletion(deletion, record), undone])
        own = requests.c.request_id.in_([record.request_id, row.request_id])
        with requests.editing(connection, own) as told:
            for request in told:
                request.move_to(RequestState.SUCCESS, now)
        note = [f"{messages.UNDELETED} the version is in the archive again."]
        answer(
            connection,
            [
                Response(it.request_id, it.provider_id, Answer.SUCCESS, it.sip_id, note).body()
                for it in told
            ],
        )
    return record, damage.note_what_was_met(ownership, storages, record, history.operator())


def is_replaced(db: Database, urn: str) -> bool:
    deletions = (it.deletion for it in catalogue.named(db, urn))
    return any(Deletion.from_bytes(it).replaced_by for it in deletions if it)


def _whole_record(
    ownership: Ownership, storages: CheckedStorages, deletion: Deletion, stop: Stop
) -> Record:
    """The deletion has where its files are. Its description is only in the storages."""
    assert deletion.record
    brief = deletion.record
    gone = ownership.storages.retired()
    for file in brief.files:
        file.copies = [it for it in file.copies if it.storage not in gone]
        if not sum(copies.is_intact(storages, file, it, stop) for it in file.copies):  # reads all
            why = " ".join(copies.why_damaged(it, storages.faults[it]) for it in file.copies)
            raise Problem(
                f"Nothing was undeleted: no intact copy of {file.label} can be read. {why}"
            )
    for place in (places := [it for it in brief.places if it.storage not in gone]):
        with suppress(Refusal, ValueError):
            stored = Record.from_storage(copies.read_whole(storages, place))
            if stored.is_a_revision_of(brief):
                return replace(brief, aip=without_storages(stored.aip, gone), places=places)
    raise Problem("Nothing was undeleted: no intact copy of its record can be read.")


def _require_at_rest(ownership: Ownership, connection: Connection, provider_id: str) -> None:
    """A worker that stores a newer version may be about to reuse this one's files."""
    query = select(requests.c.claim).where(requests.c.provider_id == provider_id)
    token = next(filter(None, connection.scalars(query).all()), None)
    if token or provider_id in unfinished.blocked(connection):
        is_alive = token and claims.is_alive(ownership.db, token)
        advice = "Try again later" if is_alive else "Let a run finish it first"
        raise Busy(f"A new version of {provider_id} is being stored. {advice}.")


def _require_one(ownership: Ownership, storages: list[str]) -> None:
    reasons = []
    for name in storages:
        try:
            ownership.confirm(name)
        except Refusal as refusal:
            reasons.append(str(refusal))
    if len(reasons) == len(storages):
        raise Unavailable(f"Nothing was deleted, as no storage can record it. {' '.join(reasons)}")


def replace_by(
    connection: Connection, record: Record, versions: Collection[int], config: Config
) -> None:
    terms = queue.DeletionTerms(
        config.keep_deleted, record.metadata["sessionOwner"], record.version
    )
    _withdraw(connection, config, record.provider_id, versions, terms)


def _withdraw(
    connection: Connection,
    config: Config,
    provider_id: str,
    versions: Collection[int],
    terms: queue.DeletionTerms,
) -> None:
    request_ids = queue.withdraw(connection, config, provider_id, versions, terms)
    chosen = queries.among(connection, requests.c.request_id, request_ids)
    with requests.editing(connection, chosen) as told:
        for request in told:
            request.move_to(RequestState.DELETED, time.time())
    answer(connection, [request.response() for request in told])
