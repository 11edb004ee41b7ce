"""Deletes, purges and undeletes versions, and answers the requests that stored them.

A deleted version is "kept" for a time, during which its files stay and it can be undeleted. To
purge it is to end that time.
"""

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
    """Deletes a version, and keeps its files for `keep` seconds.

    Raises Unavailable unless at least one storage can record the deletion. Otherwise, the loss of
    the database would bring the version back.
    """
    _require_a_storage(ownership, record.storages)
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
    """Ends the keeping of a deleted version, and schedules the removal of its files."""
    with ownership.db.write("ingest") as connection:
        row = catalogue.rows_of(connection, [kept.uuid])[kept.uuid, kept.version]
        if not row.deletion:
            raise Busy(f"V{row.version} of {row.provider_id} has just been undeleted, and stays.")
        if row.kept_until and (record := Deletion.from_bytes(row.deletion).record):
            queue.purge(connection, row)
            told = Premis.DELETION, SUCCESS, history.operator(), "Purged."
            history.events.add(connection, [history.new(record, time.time(), *told)])


def find_kept(db: Database, name: str) -> Version:
    """Returns the kept version with this URN, or the latest kept one with this provider id."""
    if not (rows := catalogue.named(db, name)):
        raise catalogue.unknown(name)
    if kept := [row for row in rows if (row.kept_until or 0) > time.time()]:
        return kept[-1]
    if deleted := [row for row in rows if row.deletion]:
        raise NotFound(
            f"V{deleted[-1].version} of {deleted[-1].provider_id} was deleted for good: it was "
            "purged, or `keep_deleted` gave it no time, or that time is over."
        )
    raise BadInput(f"{name} is not deleted.")


def undelete(ownership: Ownership, kept: Version, stop: Stop) -> tuple[Record, list[str]]:
    """Brings back a deleted version, provided that each of its files has an intact copy.

    Returns its record, and a message for each damaged copy that was found on the way.
    """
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
                Response(
                    request.request_id, request.provider_id, Answer.SUCCESS, request.sip_id, note
                ).body()
                for request in told
            ],
        )
    return record, damage.note_what_was_met(ownership, storages, record, history.operator())


def is_replaced(db: Database, urn: str) -> bool:
    """Tells whether the version is deleted because a newer version has replaced it."""
    deletions = (row.deletion for row in catalogue.named(db, urn))
    return any(Deletion.from_bytes(data).replaced_by for data in deletions if data)


def _whole_record(
    ownership: Ownership, storages: CheckedStorages, deletion: Deletion, stop: Stop
) -> Record:
    """Returns the full record of a deleted version, after checking the copies of its files.

    The deletion holds only a brief record, which says where the files are. The AIP's description
    must be read from a storage. Copies in retired storages are left out.
    """
    assert deletion.record
    brief = deletion.record
    gone = ownership.storages.retired()
    for file in brief.files:
        file.copies = [copy for copy in file.copies if copy.storage not in gone]
        # Unlike `any`, `sum` reads every copy, so that all damage is found.
        if not sum(copies.is_intact(storages, file, copy, stop) for copy in file.copies):
            why = " ".join(copies.why_damaged(copy, storages.faults[copy]) for copy in file.copies)
            raise Problem(
                f"Nothing was undeleted: no intact copy of {file.label} can be read. {why}"
            )
    places = [place for place in brief.places if place.storage not in gone]
    for place in places:
        with suppress(Refusal, ValueError):
            stored = Record.from_storage(copies.read_whole(storages, place))
            if stored.is_a_revision_of(brief):
                return replace(brief, aip=without_storages(stored.aip, gone), places=places)
    raise Problem("Nothing was undeleted: no intact copy of its record can be read.")


def _require_at_rest(ownership: Ownership, connection: Connection, provider_id: str) -> None:
    """Raises Busy if a new version of the provider id is being stored.

    The worker that stores it may be about to reuse the files of an older version.
    """
    query = select(requests.c.claim).where(requests.c.provider_id == provider_id)
    token = next(filter(None, connection.scalars(query).all()), None)
    if token or provider_id in unfinished.blocked(connection):
        is_alive = token and claims.is_alive(ownership.db, token)
        advice = "Try again later" if is_alive else "Let a run finish it first"
        raise Busy(f"A new version of {provider_id} is being stored. {advice}.")


def _require_a_storage(ownership: Ownership, storages: list[str]) -> None:
    """Raises Unavailable unless at least one of the storages can be written to."""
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
    """Deletes the given versions, which the version in `record` replaces."""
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
    """Marks versions as deleted, and answers DELETED to the requests that stored them."""
    request_ids = queue.withdraw(connection, config, provider_id, versions, terms)
    chosen = queries.among(connection, requests.c.request_id, request_ids)
    with requests.editing(connection, chosen) as told:
        for request in told:
            request.move_to(RequestState.DELETED, time.time())
    answer(connection, [request.response() for request in told])
