"""Takes granted requests, has them stored, and commits the outcome."""

import time
from collections import defaultdict
from contextlib import suppress

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.config.site import Config
from dataprovider.db import claims, rows
from dataprovider.db.database import AnyRow, Database
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.ingest import catalogue, removal
from dataprovider.ingest.deposit import Deposit
from dataprovider.ingest.job import Job
from dataprovider.ingest.layout import Place
from dataprovider.ingest.requests import REQUESTS, answer, claimed_provider_ids, selecting
from dataprovider.ingest.storage.storages import Storages
from dataprovider.ingest.tables import RequestState, aips, requests
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.vocabulary import VersioningMode

_GRANTED = selecting(states=[RequestState.GRANTED])
_NEVER_RUN_AGAIN = (RequestState.SUCCESS, RequestState.IGNORED)  # so their bodies are dropped
_OUTCOME = ("state", "changed_at", "errors", "sip_id", "claim")


class Worker:
    def __init__(self, db: Database, config: Config, storages: Storages) -> None:
        self._db, self._config, self._storages = db, config, storages
        self._paces: dict[str, batches.Pace] = defaultdict(batches.Pace)

    def lanes(self) -> list[str]:
        """The session owners that have granted requests."""
        with self._db.read() as connection:
            found = rows.distinct(connection, requests.c.owner, *_GRANTED)
        if len(self._paces) > 1000:
            self._paces.clear()
        return found

    def store_next(self, owner: str, stop: batches.Stop) -> int:
        """Stores one batch of an owner's requests. Returns its size."""
        for dead in claims.abandoned(self._db, requests.c.claim):
            self._release(dead)
        pace = self._paces[owner]
        with claims.new_claim(self._db) as token:
            try:
                if jobs := self._claim(token, owner, pace.size):
                    with pace.timing(len(jobs)):
                        leftovers = Deposit(self._config, self._storages, token, stop).store(jobs)
                    self._commit(token, jobs, leftovers)
            except BaseException:
                with suppress(Problem):  # failing this, the next worker clears up
                    self._release(token)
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
            busy = claimed_provider_ids(connection)
            free: dict[str, AnyRow] = {}
            for row in connection.execute(oldest).all():
                if row.provider_id not in busy:
                    free.setdefault(row.provider_id, row)
            taken = batches.within_bytes(free.values(), lambda row: row.size)
            chosen = rows.among(connection, requests.c.id, [row.id for row in taken])
            connection.execute(requests.update().where(chosen).values(claim=token))
        with self._db.read() as connection:
            lineages = catalogue.lineages(connection, [row.provider_id for row in taken])
            query = REQUESTS.query.add_columns(requests.c.body).where(requests.c.claim == token)
            found = connection.execute(query.order_by(requests.c.id)).all()
        jobs = []
        for *columns, body in found:
            request, document = REQUESTS.of(columns), json.loads(body)
            lineage, metadata = lineages[document["sip"]["id"]], document["metadata"]
            jobs.append(
                Job(request, lineage, document["sip"], metadata, Metadata.from_json(metadata))
            )
        return jobs

    def _commit(self, token: str, jobs: list[Job], leftovers: list[Place]) -> None:
        now = time.time()
        for job in jobs:
            request, kept = job.request, job.record or job.lineage.latest
            request.claim = None
            request.move_to(job.outcome or RequestState.ERROR, now, job.errors)
            if job.outcome == RequestState.SUCCESS and kept:
                request.sip_id = kept.aip["sipId"]
        closed = [job.request for job in jobs if job.outcome in _NEVER_RUN_AGAIN]
        still_open = [job.request for job in jobs if job.outcome not in _NEVER_RUN_AGAIN]
        stored = [(job.record, job.record_bytes) for job in jobs if job.record]
        with self._db.write("ingest") as connection:
            if not connection.scalar(
                select(requests.c.id).where(requests.c.claim == token).limit(1)
            ):
                # This worker was taken for dead, and another has its requests.
                removal.schedule(connection, self._folders(token, [job.metadata for job in jobs]))
                return
            REQUESTS.update(connection, still_open, *_OUTCOME)
            REQUESTS.update(connection, closed, *_OUTCOME, "body")
            catalogue.add(connection, stored, [job.lineage.latest_id for job in jobs if job.record])
            answer(connection, [job.request.response() for job in jobs])
            for job in jobs:
                self._settle_earlier_versions(connection, job)
            removal.schedule(connection, leftovers)
        for request in (job.request for job in jobs if job.outcome == RequestState.ERROR):
            request.log_failure()

    def _settle_earlier_versions(self, connection: Connection, job: Job) -> None:
        if job.record and job.mode == VersioningMode.REPLACE and job.lineage.versions:
            removal.withdraw(connection, job.record.aip["providerId"], job.lineage.versions)
        elif job.outcome == RequestState.SUCCESS and not job.record:
            # It was archived already. Should that AIP be deleted, this is the request to tell.
            latest = aips.update().where(aips.c.id == job.lineage.latest_id)
            connection.execute(latest.values(request_id=job.request.request_id))

    def _release(self, token: str) -> None:
        """Frees requests that were not committed, and dooms whatever was written for them."""
        with self._db.write("ingest") as connection:
            bodies = connection.scalars(select(requests.c.body).where(requests.c.claim == token))
            if metadata := [Metadata.from_json(json.loads(it)["metadata"]) for it in bodies.all()]:
                removal.schedule(connection, self._folders(token, metadata))
                connection.execute(
                    requests.update().where(requests.c.claim == token).values(claim=None)
                )

    def _folders(self, token: str, metadata: list[Metadata]) -> set[Place]:
        targets = {(it.plugin_business_id, it.folder) for each in metadata for it in each.storages}
        targets.add((self._storages.names[0], ""))
        return {Place(storage, f"{folder}{token}/") for storage, folder in targets}
