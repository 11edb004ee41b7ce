"""Takes granted requests, has them stored, and commits the outcome."""

import time
from collections import defaultdict
from contextlib import suppress
from operator import itemgetter

from sqlalchemy import Connection, select

from dataprovider import batches, events
from dataprovider.archive import catalogue, removal
from dataprovider.archive.layout import Place
from dataprovider.archive.storage.storages import Storages
from dataprovider.archive.version import aips
from dataprovider.config.settings import Config
from dataprovider.db import claims, queries, rows
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.ingest import deletion, recovery
from dataprovider.ingest.deposit import Deposit
from dataprovider.ingest.job import Job
from dataprovider.ingest.request import (
    RequestState,
    answer,
    bodies,
    drop_bodies,
    requests,
    requests_with_bodies,
)
from dataprovider.ingest.request_handling import selecting
from dataprovider.oais.metadata import shared_metadata
from dataprovider.oais.vocabulary import VersioningMode

_GRANTED = selecting(states=[RequestState.GRANTED])
_NEVER_RUN_AGAIN = (RequestState.SUCCESS, RequestState.IGNORED)
_OUTCOME = ("state", "changed_at", "errors", "sip_id", "claim")


class IngestWorker:
    def __init__(self, db: Database, config: Config, storages: Storages) -> None:
        self._db, self._config, self._storages = db, config, storages
        self._batch_sizes: dict[str, batches.BatchSize] = defaultdict(batches.BatchSize)

    def owners(self) -> list[str]:
        """The session owners that have granted requests."""
        with self._db.read() as connection:
            found = queries.distinct(connection, requests.c.owner, *_GRANTED)
        if len(self._batch_sizes) > 1000:
            self._batch_sizes.clear()
        return found

    def store_next(self, owner: str, stop: batches.Stop) -> int:
        """Stores one batch of an owner's requests. Returns its size."""
        recovery.release_abandoned(self._db, self._storages)
        batch_size = self._batch_sizes[owner]
        with claims.new_claim(self._db) as token:
            try:
                if jobs := self._claim(token, owner, batch_size.size):
                    with batch_size.timing(len(jobs)):
                        leftovers = Deposit(self._config, self._storages, token, stop).store(jobs)
                    self._commit(token, jobs, leftovers)
            except BaseException:
                with suppress(Problem):  # failing this, the next worker clears up
                    recovery.release(self._db, self._storages, token)
                    removal.sweep(self._db, self._storages)
                raise
        return len(jobs)

    def _claim(self, token: str, owner: str, most: int) -> list[Job]:
        """One request at a time for each provider id, so that its next version number is sure."""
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
            free: dict[str, tuple[int, str, int]] = {}
            for row_id, provider_id, size in rows.fetch(connection, oldest):
                if provider_id not in busy:
                    free.setdefault(provider_id, (row_id, provider_id, size))
            taken = batches.within_bytes(free.values(), itemgetter(2))
            chosen = queries.among(connection, requests.c.id, [row_id for row_id, _, _ in taken])
            connection.execute(requests.update().where(chosen).values(claim=token))
        with self._db.read() as connection:
            lineages = catalogue.lineages(connection, [it for _, it, _ in taken])
            query = requests.query.add_columns(bodies.c.body).select_from(requests_with_bodies)
            own = query.where(requests.c.claim == token).order_by(requests.c.id)
            found = list(rows.fetch(connection, own))
        jobs = []
        for request, row in zip(requests.of(it[:-1] for it in found), found, strict=True):
            document = json.loads(row[-1])
            sip, metadata = document["sip"], document["metadata"]
            jobs.append(Job(request, lineages[sip["id"]], sip, metadata, shared_metadata(metadata)))
        return jobs

    def _commit(self, token: str, jobs: list[Job], leftovers: list[Place]) -> None:
        now = time.time()
        for job in jobs:
            request, kept = job.request, job.record or job.lineage.latest
            request.claim = None
            request.move_to(job.outcome or RequestState.ERROR, now, job.errors)
            if job.outcome == RequestState.SUCCESS and kept:
                request.sip_id = kept.aip["sipId"]
        stored = [catalogue.listing_of(job.record, job.record_bytes) for job in jobs if job.record]
        responses = [job.request.response() for job in jobs]
        with self._db.write("ingest") as connection:
            if not connection.scalar(
                select(requests.c.id).where(requests.c.claim == token).limit(1)
            ):
                events.warning("deposit.abandoned", f"Another worker has taken over from {token}")
                removal.schedule(
                    connection,
                    recovery.folders(self._storages, token, [it.metadata for it in jobs]),
                )
                return
            requests.save(connection, [job.request for job in jobs], *_OUTCOME)
            drop_bodies(
                connection, [it.request.id for it in jobs if it.outcome in _NEVER_RUN_AGAIN]
            )
            catalogue.add(connection, stored, [job.lineage.latest_id for job in jobs if job.record])
            answer(connection, responses)
            for job in jobs:
                self._settle_earlier_versions(connection, job)
            removal.schedule(connection, leftovers)
        if stored:
            events.info(
                "deposit.stored", f"Stored {len(stored)} in {token}", chain=jobs[0].request.owner
            )
        for request in (job.request for job in jobs if job.outcome == RequestState.ERROR):
            request.log_failure()

    def _settle_earlier_versions(self, connection: Connection, job: Job) -> None:
        if job.record and job.mode == VersioningMode.REPLACE and job.lineage.versions:
            deletion.withdraw(connection, job.record.aip["providerId"], job.lineage.versions)
        elif job.outcome == RequestState.SUCCESS and not job.record:
            # It was archived already. Should that AIP be deleted, this is the request to tell.
            latest = aips.update().where(aips.c.id == job.lineage.latest_id)
            connection.execute(latest.values(request_id=job.request.request_id))
