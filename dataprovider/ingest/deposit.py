"""Writes the files and records of a batch of requests, and makes them durable.

A batch goes into folders of its own, named by its claim. So nothing is ever overwritten, and all
that a crash leaves behind can be found by name. No transaction is open meanwhile.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial

from dataprovider import batches, events
from dataprovider.archive import copies, layout
from dataprovider.archive.errors import Code, Refusal, refusal_for
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.protocol import Flush
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.config.settings import Config
from dataprovider.content import quick_checks
from dataprovider.content.checksums import Mismatch
from dataprovider.errors import Unavailable, cause
from dataprovider.ingest import read_limits, versioning
from dataprovider.ingest.aip import aip_of, enriched
from dataprovider.ingest.checks import Checker
from dataprovider.ingest.job import Job, Transfer
from dataprovider.ingest.planning import Planner
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import last_part
from dataprovider.oais.metadata import CONTENT_DIGEST, DESCRIPTION_DIGEST, Metadata
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN, DataType
from dataprovider.plugins.step import PluginFailure


class Deposit:
    def __init__(self, config: Config, ownership: Ownership, name: str, stop: batches.Stop) -> None:
        self._config, self._ownership, self._name, self._stop = config, ownership, name, stop
        self._storages = ownership.storages
        self._readable = self._storages.readable()
        self._checker = Checker(config)
        self._checked_metadata: Metadata | None = None
        self._planner = Planner(config, self._checker, name, stop)
        self._flushes: dict[str, Flush] = {}
        self._writable = CheckedStorages(self._storages, self._begin_writing)
        self._opened = ExitStack()
        self._advanced = CheckedStorages(self._storages, ownership.advance)

    def store(self, jobs: list[Job], is_still_claimed: Callable[[], bool]) -> None:
        """Brings each job to an outcome. What failed jobs wrote is left for the worker."""
        with self._opened:
            for job in _unfinished(jobs):
                self._attempt(self._plan, job)
            transfers = [(job, it) for job in _unfinished(jobs) for it in job.transfers]
            batches.for_each(transfers, self._attempt_transfer, self._is_slow)
            now = round(time.time(), 3)  # as the record has it
            for job in _unfinished(jobs):
                self._attempt(self._describe, job, now)
            if not is_still_claimed():  # its version numbers may be another worker's by now
                return
            # Records come after files, so a record never names a file that is still being written.
            batches.for_each(
                _unfinished(jobs), partial(self._attempt, self._write_record), self._is_remote
            )
            self._flush(_unfinished(jobs))
        for job in _unfinished(jobs):
            job.outcome = RequestState.SUCCESS

    @cached_property
    def _home_of_other_records(self) -> str:
        return self._storages.default()

    def _begin_writing(self, storage: str) -> None:
        if not ((identity := self._ownership.confirm(storage)) and identity.serial):
            self._ownership.advance(storage)  # its first use
        try:
            self._flushes[storage] = self._opened.enter_context(self._storages[storage].writing())
        except OSError as error:
            raise refusal_for(storage, "its folder", error) from None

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
                    self._writable[storage]  # checked here, before threads want it

    def _is_archived_already(self, job: Job) -> bool:
        """The same content comes again after a rebuild, or a retry from both ends."""
        if (latest := job.lineage.latest) is None:
            return False
        digest = job.raw_metadata.get(CONTENT_DIGEST)
        is_same = digest and latest.metadata.get(CONTENT_DIGEST) == digest
        if description := job.raw_metadata.get(DESCRIPTION_DIGEST):
            is_same = is_same and latest.metadata.get(DESCRIPTION_DIGEST) == description
        if not is_same and latest.request_id != job.request.request_id:
            return False
        return all(map(self._is_in_the_archive, job.transfers))

    def _is_in_the_archive(self, transfer: Transfer) -> bool:
        file, places = transfer.file, transfer.earlier
        if any(copies.is_intact(self._readable, file, it, self._stop) for it in places):
            return True
        # A server that is away for a moment must not cause a second version.
        for name in self._storages.remote.intersection(it.storage for it in places):
            self._readable.check_again(name)
        return False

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
            if reusable and copies.is_intact(self._readable, file, reusable, self._stop):
                file.copies.append(reusable)
            else:
                self._copy(job, transfer, place)
                file.copies.append(place)
        if file.size >= quick_checks.WORTH_IT:
            self._config.quick_checks.drop(file.algorithm, file.checksum)

    def _copy(self, job: Job, transfer: Transfer, place: Place) -> None:
        """From the first source that has the right bytes. An earlier copy is the last resort."""
        file = transfer.file
        if transfer.paths and (
            quick := self._config.quick_checks.find(file.algorithm, file.checksum, file.size)
        ):
            with suppress(Mismatch, Refusal):  # the plain way meets it again, and says why
                content = read_limits.read(transfer.paths[0], self._stop)
                self._put(job, place, quick_checks.verified(content, quick), file.size)
                return
        origins = [read_limits.read(path, self._stop) for path in transfer.paths]
        origins += [copies.read(self._readable, it, self._stop) for it in transfer.earlier]
        refusals = []
        for origin in origins:
            try:
                self._put(job, place, copies.verified(file, origin), file.size)
            except Mismatch as mismatch:
                reason = f"{file.label}, from {file.source}: {mismatch}."
                refusals.append(Refusal(Code.CHECKSUM_MISMATCH.says(reason)))
            except Refusal as refusal:
                refusals.append(refusal)
            else:
                return
        raise refusals[0]

    def _put(self, job: Job, place: Place, content: Iterator[bytes], size: int) -> None:
        storage = self._writable[place.storage]
        job.written.append(place)  # beforehand: a remote write that seems to fail may have landed
        try:
            storage.put(place.key, content, size)
        except OSError as error:
            self._writable.give_up_if_unreachable(place.storage, error)
            raise refusal_for(place.storage, last_part(place.key), error) from None

    def _describe(self, job: Job, now: float) -> None:
        uuid, version = job.lineage.uuid, job.lineage.highest + 1
        aip = aip_of(job, self._config.tenant, uuid, self._storages, now)
        chain = self._config.ingest.chains[job.metadata.ingest_chain or DEFAULT_INGEST_CHAIN]
        homes = [target.home for target in job.metadata.storages if target.takes_type(DataType.AIP)]
        places = [
            Place(storage, layout.record_key(folder, self._name, uuid, version))
            for storage, folder in dict.fromkeys(homes or [(self._home_of_other_records, "")])
        ]
        owner = job.request.owner
        job.record = Record(
            enriched(aip, chain.enrich),
            now,
            job.request.request_id,
            job.request.digest,
            job.raw_metadata,
            [transfer.file for transfer in job.transfers],
            places,
            versioning.replaced(
                job, self._config.names_of(owner) if self._config.is_a_chain(owner) else []
            ),
        )
        job.record_bytes = job.record.to_bytes()
        for storage in job.record.storages:  # each must show that it has had a new record
            self._writable[storage]
            self._advanced[storage]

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
                    self._flushes[name](by_key)
                    vanished = self._vanished(name, by_key)
                except OSError as error:
                    raise refusal_for(name, "flushing to disk", error) from None
                self._storages.check(name)  # it may have been unmounted meanwhile
            except Refusal as refusal:
                for job in by_key.values():
                    job.end(RequestState.ERROR, *refusal.errors)
                continue
            for key in vanished:
                reason = f"{last_part(key)}, in storage {name}: it vanished after it was written."
                by_key[key].end(RequestState.ERROR, Code.STORAGE_ERROR.says(reason))

    def _vanished(self, name: str, keys: Collection[str]) -> list[str]:
        """A flush of the whole disk does not notice that something has removed a file."""
        storage = self._storages[name]
        own = f"{self._name}/"
        folders = {key.rpartition(own)[0] for key in keys}
        there = {key for folder in folders for key in storage.keys(folder + own)}
        return [key for key in keys if key not in there and not storage.exists(key)]


def _unfinished(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if job.outcome is None]
