"""Deletes, purges and undeletes versions, and answers the requests that stored them.

A deleted version is "kept" for a time, during which its files stay and it can be undeleted. To
purge it is to end that time. Call each function that takes a connection within the transaction
named `ingest`.
"""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider.archive import copies, history, notices, write_back
from dataprovider.archive.care.retire import without_storages
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.deletion import queue
from dataprovider.archive.deletion.queue import Withdrawal
from dataprovider.archive.errors import Refusal
from dataprovider.archive.history import SUCCESS, Premis
from dataprovider.archive.record import Deletion, DeletionTerms, Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.bus import messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.config.settings import Config
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.errors import Busy, Problem, Unavailable
from dataprovider.ingest import unfinished
from dataprovider.ingest.request import Request, answer, requests
from dataprovider.ingest.request_states import RequestState


class Comeback(NamedTuple):
    """A kept version whose files were found intact, with its whole record."""

    row: Version
    deletion: Deletion
    record: Record


def delete(
    connection: Connection, config: Config, wanted: Sequence[Withdrawal], tells_people: bool = True
) -> None:
    """Marks versions as deleted, and answers DELETED to the requests that stored them."""
    deleted = queue.withdraw(connection, config, wanted, tells_people)
    told = _move_requests(connection, deleted, RequestState.DELETED)
    answer(connection, [request.response() for request in told])


def replace_by(
    connection: Connection, record: Record, versions: Collection[int], config: Config
) -> None:
    """Deletes the given versions, which the version in `record` replaces, unless they are held."""
    terms = DeletionTerms(config.keep_deleted, record.owner, replaced_by=record.version)
    wanted = [
        Withdrawal(row, Record.from_bytes(row.record), terms)
        for row in catalogue.rows_of(connection, [record.number[0]]).values()
        if row.record and row.provider_id == record.provider_id and row.version in versions
    ]
    delete(connection, config, wanted)


def purge(connection: Connection, kept: Sequence[Withdrawal]) -> None:
    """Ends the keeping of deleted versions, and schedules the removal of their files."""
    queue.purge(connection, [row for row, _, _ in kept])
    now, events = time.time(), []
    for _, record, terms in kept:
        detail = history.with_reason("Purged.", terms.reason)
        events.append(history.new(record, now, Premis.DELETION, SUCCESS, terms.actor, detail))
    history.events.add(connection, events)


def read_back(row: Version, storages: CheckedStorages, retired: set[str], stop: Stop) -> Comeback:
    """Checks the copies of a kept version's files, and reads its record. Raises Problem.

    The deletion holds only a brief record, which says where the files are. The AIP's description
    must be read from a storage. Copies in retired storages are left out.
    """
    deletion = Deletion.from_bytes(row.deletion or b"")
    assert deletion.record
    brief = deletion.record
    for file in brief.files:
        file.copies = [copy for copy in file.copies if copy.storage not in retired]
        # Unlike `any`, `sum` reads every copy, so that all damage is found.
        if not sum(copies.is_intact(storages, file, copy, stop) for copy in file.copies):
            why = " ".join(copies.why_damaged(copy, storages.faults[copy]) for copy in file.copies)
            raise Problem(f"no intact copy of {file.label} can be read. {why}")
    places = [place for place in brief.places if place.storage not in retired]
    for place in places:
        with suppress(Refusal, ValueError):
            stored = Record.from_storage(copies.read_whole(storages, place))
            if stored.is_a_revision_of(brief):
                aip = without_storages(brief.with_the_aip_of(stored).aip, retired)
                return Comeback(row, deletion, replace(brief, aip=aip, places=places))
    raise Problem("no intact copy of its record can be read.")


def undelete(
    connection: Connection,
    ownership: Ownership,
    comebacks: Sequence[Comeback],
    actor: str,
    reason: str | None,
) -> None:
    """Brings back kept versions. Hold the lock `write_back.CHANGING`, to keep removals out."""
    now, listings, records, events = round(time.time(), 3), [], [], []
    detail = history.with_reason("Undeleted.", reason)
    for row, deletion, as_kept in comebacks:
        records.append(record := write_back.next_revision(replace(as_kept, undeleted_at=now)))
        listings.append(listing := catalogue.listing_of(record, record.to_bytes()))
        # After a chain was split, only the row names the heir.
        listing.row.owner, listing.row.placement = row.owner, row.placement
        for holding in listing.holdings:
            holding.owner = row.owner or holding.owner
        events.append(history.of_deletion(deletion, record))
        events.append(history.new(record, now, Premis.RECOVERY, SUCCESS, actor, detail))
    catalogue.forget(connection, [row for row, _, _ in comebacks])
    catalogue.add(connection, listings)
    catalogue.rank(connection, {record.provider_id for record in records})
    write_back.rewrite(connection, records)
    storages = ownership.storages.known().keys() & ownership.storages.names
    queue.call_off(connection, [deletion for _, deletion, _ in comebacks], storages)
    notices.archived(connection, ownership.config, records, tells_people=False)
    history.events.add(connection, events)
    note = [f"{messages.UNDELETED} the version is in the archive again."]
    answer(
        connection,
        [
            Response(told.request_id, told.provider_id, Answer.SUCCESS, told.sip_id, note).body()
            for told in _move_requests(connection, comebacks, RequestState.SUCCESS)
        ],
    )


def _move_requests(
    connection: Connection, versions: Sequence[Withdrawal | Comeback], state: RequestState
) -> list[Request]:
    """Gives a state to the requests that stored these versions, or repeated them. Returns those."""
    ids = {own for it in versions for own in (it.record.request_id, it.row.request_id) if own}
    now = time.time()
    with requests.editing(
        connection, queries.among(connection, requests.c.request_id, ids)
    ) as told:
        for request in told:
            request.move_to(state, now)
    return told


def being_stored(
    db: Database, connection: Connection, provider_ids: Collection[str]
) -> dict[str, Busy]:
    """Returns an error for each of these provider ids that has a new version half stored.

    Its other versions must be left alone, as the worker may be about to reuse their files.
    """
    query = select(requests.c.provider_id, requests.c.claim).where(requests.c.claim > "")
    tokens: dict[str, str | None] = dict.fromkeys(unfinished.blocked(connection))
    tokens |= {provider_id: token for provider_id, token in connection.execute(query)}
    found = {}
    for provider_id in tokens.keys() & provider_ids:
        is_alive = (token := tokens[provider_id]) and claims.is_alive(db, token)
        advice = "Try again later" if is_alive else "Let a run finish it first"
        found[provider_id] = Busy(f"a new version of {provider_id} is being stored. {advice}.")
    return found


def require_a_storage(storages: CheckedStorages, names: Collection[str]) -> None:
    """Raises Unavailable unless one of the named storages can be written to.

    A change that no storage records would be undone by the loss of the database.
    """
    reasons = []
    for name in names:
        try:
            storages[name]
        except Refusal as refusal:
            reasons.append(str(refusal))
    if len(reasons) == len(names):
        raise Unavailable(f"no storage can record it. {' '.join(reasons)}")
