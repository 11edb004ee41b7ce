"""Writes the files and records of a batch of requests, and makes them durable.

A batch goes into folders of its own, named by its claim. So nothing is ever overwritten, and all
that a crash leaves behind can be removed by name. No transaction is open meanwhile.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from dataprovider import batches, events
from dataprovider.archive import copies, layout
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.refusal import Code, Refusal, refusal_for
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.config.settings import Config
from dataprovider.content.checksums import Mismatch
from dataprovider.errors import Unavailable, cause
from dataprovider.ingest import read_limits, versioning
from dataprovider.ingest.aip import aip_of, enriched
from dataprovider.ingest.checks import Checker
from dataprovider.ingest.job import Job, Transfer
from dataprovider.ingest.planning import Planner
from dataprovider.ingest.request import RequestState
from dataprovider.names import last_part
from dataprovider.oais import urn
from dataprovider.oais.metadata import CONTENT_DIGEST, Metadata
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN, DataType
from dataprovider.plugins.step import PluginFailure


class Deposit:
    def __init__(self, config: Config, storages: Storages, name: str, stop: batches.Stop) -> None:
        self._config, self._storages, self._name, self._stop = config, storages, name, stop
        self._available = CheckedStorages(storages, for_writing=True)
        self._checker = Checker(config)
        self._checked_metadata: Metadata | None = None
        self._planner = Planner(config, self._checker, name, stop)

    def store(self, jobs: list[Job]) -> list[Place]:
        """Brings each job to an outcome. Returns what failed jobs wrote and could not take back."""
        for job in jobs:
            self._attempt(self._plan, job)
        transfers = [(job, it) for job in _unfinished(jobs) for it in job.transfers]
        batches.for_each(transfers, self._attempt_transfer, self._is_slow)
        now = round(time.time(), 3)  # as the record has it
        for job in _unfinished(jobs):
            self._attempt(self._describe, job, now)
        # Records come after files, so a record never names a file that is still being written.
        batches.for_each(
            _unfinished(jobs), partial(self._attempt, self._write_record), self._is_remote
        )
        self._flush(_unfinished(jobs))
        for job in _unfinished(jobs):
            job.outcome = RequestState.SUCCESS
        failed = (job for job in jobs if job.outcome == RequestState.ERROR)
        return [
            place for job in failed for place in job.written[::-1] if not self._take_back(place)
        ]

    def _attempt(self, step: Callable[..., None], job: Job, *arguments: object) -> None:
        self._stop.check()
        try:
            step(job, *arguments)
        except Refusal as refusal:
            job.end(RequestState.ERROR, *refusal.errors)
        except PluginFailure as failure:
            job.end(RequestState.ERROR, Code.PLUGIN_FAILED.says(str(failure)))
        except Unavailable:
            raise
        except Exception as error:  # even a bug must not let one request block all the others
            events.crash("request.crashed", cause(error), requestId=job.request.request_id)
            job.end(RequestState.ERROR, Code.UNEXPECTED.says(cause(error)))

    def _plan(self, job: Job) -> None:
        if job.metadata is not self._checked_metadata:  # requests of a batch mostly share theirs
            if errors := self._checker.metadata_errors(job.raw_metadata):
                raise Refusal(*errors)  # chains.yaml has changed since it was granted
            self._checked_metadata = job.metadata
        if job.sip.get("ref"):
            self._planner.load_referenced_sip(job)
        self._planner.list_transfers(job)
        if self._is_archived_already(job):
            job.end(RequestState.SUCCESS)
        elif errors := self._checker.rejections(job.sip, job.raw_metadata, job.lineage.versions):
            raise Refusal(*errors)
        elif ending := versioning.ending(job.mode, job.lineage.versions):
            job.end(*ending)
        else:
            self._planner.route(job)
            for transfer in job.transfers:
                for storage, _ in transfer.wanted:
                    self._available[storage]  # checked here, before threads want it

    def _is_archived_already(self, job: Job) -> bool:
        """The same content comes again after a rebuild, or a retry from both ends."""
        if (latest := job.lineage.latest) is None:
            return False
        digest = job.raw_metadata.get(CONTENT_DIGEST)
        is_same = digest and latest.metadata.get(CONTENT_DIGEST) == digest
        if not is_same and latest.request_id != job.request.request_id:
            return False
        return all(
            any(
                copies.is_intact(self._available, it.file, place, self._stop)
                for place in it.earlier
            )
            for it in job.transfers
        )

    def _is_slow(self, work: tuple[Job, Transfer]) -> bool:
        return work[1].file.size >= batches.LARGE_FILE or self._is_remote(work[0])

    def _is_remote(self, job: Job) -> bool:
        remote = self._storages.remote
        return bool(remote) and any(it.plugin_business_id in remote for it in job.metadata.storages)

    def _attempt_transfer(self, work: tuple[Job, Transfer]) -> None:
        self._attempt(self._transfer, *work)

    def _transfer(self, job: Job, transfer: Transfer) -> None:
        file = transfer.file
        earlier = {(it.storage, layout.folder_of(it.key)): it for it in transfer.earlier}
        for home, place in transfer.wanted.items():
            reusable = earlier.get(home)
            # SUCCESS lets the source be deleted, so an old copy is read before it is relied on.
            if reusable and copies.is_intact(self._available, file, reusable, self._stop):
                file.copies.append(reusable)
            else:
                self._copy(job, transfer, place)
                file.copies.append(place)

    def _copy(self, job: Job, transfer: Transfer, place: Place) -> None:
        """From the first source that has the right bytes. An earlier copy is the last resort."""
        file = transfer.file
        origins = [read_limits.read(path, self._stop) for path in transfer.paths]
        origins += [copies.read(self._available, it, self._stop) for it in transfer.earlier]
        refusals = []
        for origin in origins:
            try:
                self._put(job, place, copies.verified(file, origin), file.size)
            except Mismatch as mismatch:
                reason = f"{file.filename}, from {file.source}: {mismatch}."
                refusals.append(Refusal(Code.CHECKSUM_MISMATCH.says(reason)))
            except Refusal as refusal:
                refusals.append(refusal)
            else:
                return
        raise refusals[0]

    def _put(self, job: Job, place: Place, content: Iterator[bytes], size: int) -> None:
        storage = self._available[place.storage]
        job.written.append(place)  # beforehand: a remote write that seems to fail may have landed
        try:
            storage.put(place.key, content, size)
        except OSError as error:
            self._available.give_up_if_unreachable(place.storage, error)
            raise refusal_for(place.storage, last_part(place.key), error) from None

    def _describe(self, job: Job, now: float) -> None:
        uuid, version = urn.uuid_of(job.sip["id"]), job.lineage.highest + 1
        aip = aip_of(job, self._config.tenant, uuid, self._storages, now)
        chain = self._config.ingest.chains[job.metadata.ingest_chain or DEFAULT_INGEST_CHAIN]
        homes = [target.home for target in job.metadata.storages if target.takes_type(DataType.AIP)]
        places = [
            Place(storage, layout.record_key(folder, self._name, uuid, version))
            for storage, folder in dict.fromkeys(homes or [(self._storages.names[0], "")])
        ]
        job.record = Record(
            enriched(aip, chain.enrich),
            now,
            job.request.request_id,
            job.request.digest,
            job.raw_metadata,
            [transfer.file for transfer in job.transfers],
            places,
        )
        job.record_bytes = job.record.to_bytes()

    def _write_record(self, job: Job) -> None:
        for place in job.record.places if job.record else ():
            self._put(job, place, iter([job.record_bytes]), len(job.record_bytes))

    def _flush(self, jobs: list[Job]) -> None:
        written: dict[str, dict[str, Job]] = defaultdict(dict)
        for job in jobs:
            for storage, key in job.written:
                written[storage][key] = job
        for name, by_key in written.items():
            try:
                try:
                    self._storages[name].flush(by_key)
                except OSError as error:
                    raise refusal_for(name, "flushing to disk", error) from None
                self._storages.check(name)  # it may have been unmounted meanwhile
            except Refusal as refusal:
                for job in by_key.values():
                    job.end(RequestState.ERROR, *refusal.errors)

    def _take_back(self, place: Place) -> bool:
        try:
            self._available[place.storage].remove(place.key)
        except (OSError, Refusal):
            return False
        return True


def _unfinished(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if job.outcome is None]
