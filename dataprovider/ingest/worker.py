"""Claims a batch of granted requests, stores it as one deposit, and commits the outcome.

A claim is a token on the rows of the requests: see `db/claims.py`. It also names the deposit.
"""

import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from operator import itemgetter

from sqlalchemy import Connection, bindparam, select

from dataprovider import batches, events
from dataprovider.archive import notices
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import aips
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.record import Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.bus.mailbox import messages
from dataprovider.config.settings import Config
from dataprovider.db import claims, queries, rows
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.ingest import deletion, order, recovery, retries, unfinished
from dataprovider.ingest.deposit import Deposit
from dataprovider.ingest.job import Job
from dataprovider.ingest.request import answer, drop_bodies, requests
from dataprovider.ingest.request_handling import selecting
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais.metadata import shared_metadata
from dataprovider.oais.vocabulary import VersioningMode

_GRANTED = selecting(states=[RequestState.GRANTED])
_OWNERS = queries.Distinct(requests.c.owner, *_GRANTED)
_UNCLAIMED = (
    select(requests.c.id)
    .where(*_GRANTED, requests.c.owner == bindparam("owner"), requests.c.claim.is_(None))
    .order_by(requests.c.id.desc())
    .limit(1)
)
_NEVER_RUN_AGAIN = (RequestState.SUCCESS, RequestState.IGNORED)
_OUTCOME = ("state", "changed_at", "errors", "sip_id", "claim", "failures", "retry_at")

Parsed = dict[int | None, json.Json]  # These are messages, by the row id of their request.


class IngestWorker:
    def __init__(self, config: Config, ownership: Ownership, evidence: Evidence) -> None:
        self._db, self._config = ownership.db, config
        self._ownership, self._evidence = ownership, evidence
        # Each deposit in a bucket costs a dozen round trips of its own, so it should not be small.
        least = 8 * ownership.storages.connections(ownership.storages.names)
        self._batch_sizes: dict[str, batches.BatchSize] = defaultdict(
            partial(batches.BatchSize, least)
        )

    def owners(self) -> list[str]:
        """Returns the session owners that have granted requests."""
        with self._db.read() as connection:
            found = _OWNERS.values(connection)
        if len(self._batch_sizes) > 1000:
            self._batch_sizes.clear()
        return found

    def has_unclaimed(self, owner: str) -> bool:
        """Tells whether the owner has a granted request that no worker has claimed."""
        with self._db.read() as connection:
            return connection.scalar(_UNCLAIMED, {"owner": owner}) is not None

    def batch_size(self, owner: str) -> int:
        """Returns how many of the owner's requests the next batch can take."""
        return self._batch_sizes[owner].size

    def store_next(self, owner: str, stop: batches.Stop, parsed: Parsed | None = None) -> int:
        """Stores one batch of an owner's requests. Returns its size.

        `parsed` has the messages that the caller has just granted, which need not be read again.
        """
        self._ownership.require_current()
        free = partial(unfinished.note_dead_worker, self._db, self._ownership.storages)
        batch_size, jobs = self._batch_sizes[owner], []
        with claims.holding(self._db, requests.c.claim, free) as token:
            try:
                provider_ids = self._claim(token, owner, batch_size.size)
                waiting = recovery.recover_for(self._ownership, provider_ids, stop)
                jobs = self._jobs(token, provider_ids, parsed or {})
                for job in jobs:
                    if job.provider_id in waiting:
                        job.end(RequestState.ERROR, *waiting[job.provider_id].errors)
                with batch_size.timing(len(jobs)):
                    deposit = Deposit(self._config, self._ownership, token, stop)
                    deposit.store(jobs, lambda: self._holds(token))
                has_leftovers = bool(jobs) and self._commit(token, jobs)
            except BaseException:
                with suppress(Problem):  # If this fails too, the next worker cleans up.
                    with self._db.write("ingest") as connection:
                        _give_up(connection, token, jobs)
                    recovery.recover_void(self._ownership, token)
                raise
        if has_leftovers:
            recovery.recover_void(self._ownership, token)
        return len(provider_ids)

    def _holds(self, token: str) -> bool:
        with self._db.read() as connection:
            return _is_claimed(connection, token)

    def _claim(self, token: str, owner: str, most: int) -> list[str]:
        """Claims an owner's oldest granted requests, and returns their provider ids.

        Only one request of a provider id is claimed at a time, so that no two requests can get the
        same version number.
        """
        oldest = (
            select(requests.c.id, requests.c.provider_id, requests.c.size)
            .where(*_GRANTED, requests.c.owner == owner, requests.c.claim.is_(None))
            .order_by(requests.c.id)
            .limit(most)
        )
        with self._db.write("ingest") as connection:
            busy = set(
                connection.scalars(select(requests.c.provider_id).where(requests.c.claim > ""))
            )
            waiting = list(rows.fetch(connection, oldest))
            first = order.first_in_line(connection, {row[1] for row in waiting} - busy)
            taken = batches.within_bytes((row for row in waiting if row[0] in first), itemgetter(2))
            chosen = queries.among(connection, requests.c.id, [row_id for row_id, _, _ in taken])
            connection.execute(requests.update().where(chosen).values(claim=token))
        return [provider_id for _, provider_id, _ in taken]

    def _jobs(self, token: str, provider_ids: list[str], parsed: Parsed) -> list[Job]:
        """Loads the claimed requests, with their messages and their earlier versions."""
        with self._db.read() as connection:
            lineages = catalogue.lineages(connection, provider_ids)
            own = requests.query.where(requests.c.claim == token).order_by(requests.c.id)
            claimed = requests.load(connection, own)
            unread = [request.message_id for request in claimed if request.id not in parsed]
            chosen = queries.among(connection, messages.c.id, unread)
            query = select(messages.c.id, messages.c.body).where(chosen)
            bodies = dict(rows.fetch(connection, query)) if unread else {}
        jobs = []
        for request in claimed:
            document = parsed.get(request.id) or json.loads(bodies[request.message_id])
            sip, metadata = document["sip"], document["metadata"]
            jobs.append(Job(request, lineages[sip["id"]], sip, metadata, shared_metadata(metadata)))
        self._add_older_versions(jobs)
        return jobs

    def _add_older_versions(self, jobs: list[Job]) -> None:
        """Sets `older` and `submitted_later` on each job whose mode is REPLACE."""
        replacing = {
            job.provider_id: job
            for job in jobs
            if job.lineage.versions and job.mode == VersioningMode.REPLACE
        }
        with self._db.read() as connection:
            query = select(aips.c.provider_id, aips.c.record).order_by(aips.c.version)
            chosen = queries.among(connection, aips.c.provider_id, replacing)
            for provider_id, data in connection.execute(query.where(chosen, catalogue.IS_LIVE)):
                replacing[provider_id].older.append(Record.from_bytes(data))
            overtaken = order.overtakers(connection, [job.request for job in replacing.values()])
        for job in replacing.values():
            later = overtaken.get(job.request.request_id, ())
            job.submitted_later = {overtaker.version for overtaker in later if overtaker.version}

    def _commit(self, token: str, jobs: list[Job]) -> bool:
        """Saves the outcomes, lists the new versions and sends the responses, in one transaction.

        Returns whether the deposit holds leftovers that must be removed.
        """
        now = time.time()
        for job in jobs:
            request, kept = job.request, job.record or job.lineage.latest
            request.claim = None
            request.move_to(job.outcome or RequestState.ERROR, now, job.errors)
            retries.schedule(request, self._config.is_a_chain(request.owner))
            if job.outcome == RequestState.SUCCESS and kept:
                request.sip_id = kept.aip["sipId"]
        stored = [catalogue.listing_of(job.record, job.record_bytes) for job in jobs if job.record]
        responses = [job.request.response() for job in jobs]
        with self._db.write("ingest") as connection:
            if not _is_claimed(connection, token):
                events.warning("deposit.abandoned", f"Another worker has taken over from {token}")
                return _give_up(connection, token, jobs)
            requests.save(connection, [job.request for job in jobs], *_OUTCOME)
            drop_bodies(
                connection, [job.request.id for job in jobs if job.outcome in _NEVER_RUN_AGAIN]
            )
            catalogue.add(connection, stored, [job.lineage.latest_id for job in jobs if job.record])
            answer(connection, responses)
            notices.archived(connection, self._config, [job.record for job in jobs if job.record])
            for job in jobs:
                self._deal_with_earlier_versions(connection, job)
            failed = [job for job in jobs if job.outcome != RequestState.SUCCESS]
            has_leftovers = unfinished.note_failed(connection, token, jobs, failed)
        self._evidence.note_stored(token)
        if stored:
            events.info(
                "deposit.stored", f"Stored {len(stored)} in {token}", chain=jobs[0].request.owner
            )
        for request in (job.request for job in jobs if job.outcome == RequestState.ERROR):
            request.log_failure()
        return has_leftovers

    def _deal_with_earlier_versions(self, connection: Connection, job: Job) -> None:
        """Deletes the versions that a job replaces, or links a repeat to the version it matches."""
        if job.record and job.older:
            deletion.replace_by(connection, job.record, job.record.replaces, self._config)
            if kept := [old for old in job.older if old.version not in job.record.replaces]:
                why = f"V{job.record.version} does not carry it on"
                if kept[-1].hold:
                    why = "it is held"
                elif kept[-1].version in job.submitted_later:
                    why = "it was submitted later"
                text = f"V{kept[-1].version} is not replaced: {why}."
                events.warning(
                    "replace.kept", text, chain=job.request.owner, product=job.provider_id
                )
        elif job.outcome == RequestState.SUCCESS and not job.record:
            # The content was archived already. If that version is ever deleted, the DELETED
            # response must go to this request.
            latest = aips.update().where(aips.c.id == job.lineage.latest_id)
            connection.execute(latest.values(request_id=job.request.request_id))


def _is_claimed(connection: Connection, token: str) -> bool:
    return bool(connection.scalar(select(requests.c.id).where(requests.c.claim == token).limit(1)))


def _give_up(connection: Connection, token: str, jobs: list[Job]) -> bool:
    """Releases a claim and marks its deposit as void. Returns whether anything was written."""
    connection.execute(requests.update().where(requests.c.claim == token).values(claim=None))
    return unfinished.note_failed(connection, token, jobs, failed=jobs)
