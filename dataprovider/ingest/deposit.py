"""Writes the files and records of a batch of requests, and makes them durable.

A deposit is all that one batch writes. It goes into folders of its own, which are named after the
token of the worker's claim. So nothing is ever overwritten, and all that a crash leaves behind can
be found by name. No transaction is open while files are written.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial

from dataprovider import batches, events
from dataprovider.archive import collections, copies, layout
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
from dataprovider.ingest.aip import aip_of, carried_over, enriched, inherited_edits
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
        """Stores the jobs, and gives each an outcome.

        If the claim has been lost, it stops before writing records, and jobs are left with no
        outcome. The caller must remove any files that failed jobs have written.
        """
        with self._opened:
            for job in _pending(jobs):
                self._attempt(self._plan, job)
            transfers = [(job, transfer) for job in _pending(jobs) for transfer in job.transfers]
            threads = self._storages.connections(
                target.plugin_business_id for job in jobs for target in job.metadata.storages
            )
            batches.for_each(transfers, self._attempt_transfer, self._is_slow, threads)
            now = round(time.time(), 3)  # A record keeps times to the millisecond.
            for job in _pending(jobs):
                self._attempt(self._describe, job, now)
            if not is_still_claimed():
                # Another worker may have taken over the requests, and their version numbers.
                return
            # Records come after files, so a record never names a file that is still being written.
            batches.for_each(
                _pending(jobs), partial(self._attempt, self._write_record), self._is_remote, threads
            )
            self._flush(_pending(jobs))
        for job in _pending(jobs):
            job.outcome = RequestState.SUCCESS

    @cached_property
    def _home_of_other_records(self) -> str:
        """Returns the storage for the records of requests that name no storage for AIPs."""
        return self._storages.default()

    def _begin_writing(self, storage: str) -> None:
        """Checks a storage before this deposit first writes to it, and prepares its flush."""
        if not ((identity := self._ownership.confirm(storage)) and identity.serial):
            self._ownership.advance(storage)  # The storage is being used for the first time.
        try:
            self._flushes[storage] = self._opened.enter_context(self._storages[storage].writing())
        except OSError as error:
            raise refusal_for(storage, "its folder", error) from None

    def _attempt(self, step: Callable[..., None], job: Job, *arguments: object) -> None:
        """Runs one step of a job. A failure ends that job only, unless it is `Unavailable`."""
        self._stop.check()
        try:
            step(job, *arguments)
        except Refusal as refusal:
            job.end(RequestState.ERROR, *refusal.errors)
        except PluginFailure as failure:
            job.end(RequestState.ERROR, Code.PLUGIN_FAILED.says(str(failure)))
        except Unavailable:
            raise
        except Exception as error:  # Even a bug must not let one request block all the others.
            events.crash("request.crashed", cause(error), requestId=job.request.request_id)
            job.end(RequestState.ERROR, Code.UNEXPECTED.says(cause(error)))

    def _plan(self, job: Job) -> None:
        """Decides where the job's files go, or ends the job if there is nothing to store."""
        # The requests of a batch mostly share one Metadata object, which needs only one check.
        if job.metadata is not self._checked_metadata:
            if errors := self._checker.metadata_errors(job.raw_metadata):
                raise Refusal(*errors)  # chains.yaml has changed since the request was granted.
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
                    # The look-up checks the storage. Do that before several threads use it.
                    self._writable[storage]

    def _is_archived_already(self, job: Job) -> bool:
        """Tells whether the latest version has the job's content, with every file intact.

        The same content can come again after a rebuild, or when both the sender and the ingest
        retry a request.
        """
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
        """Tells whether the previous version has an intact copy of the file."""
        file, places = transfer.file, transfer.earlier
        if any(copies.is_intact(self._readable, file, place, self._stop) for place in places):
            return True
        # A short outage of a remote storage must not look like a lost copy, which would cause a
        # second version. If the storage has failed, `check_again` raises Refusal.
        for name in self._storages.remote.intersection(place.storage for place in places):
            self._readable.check_again(name)
        return False

    def _is_slow(self, work: tuple[Job, Transfer]) -> bool:
        return work[1].file.size >= batches.LARGE_FILE or self._is_remote(work[0])

    def _is_remote(self, job: Job) -> bool:
        remote = self._storages.remote
        return bool(remote) and any(
            target.plugin_business_id in remote for target in job.metadata.storages
        )

    def _attempt_transfer(self, work: tuple[Job, Transfer]) -> None:
        self._attempt(self._transfer, *work)

    def _transfer(self, job: Job, transfer: Transfer) -> None:
        """Gives a file all its wanted copies, reusing those of the previous version if intact."""
        file = transfer.file
        earlier = {(copy.storage, layout.folder_of(copy.key)): copy for copy in transfer.earlier}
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
        """Copies a file to one place, from the first origin that has the right bytes.

        The sources are tried first, and the previous version's copies last. If all fail, the first
        error is raised.
        """
        file = transfer.file
        if transfer.paths and (
            quick := self._config.quick_checks.find(file.algorithm, file.checksum, file.size)
        ):
            # Verify the copy with the fast hash. If that fails, the ordinary copy below meets any
            # real fault again, and reports it.
            with suppress(Mismatch, Refusal):
                content = read_limits.read(transfer.paths[0], self._stop)
                self._put(job, place, quick_checks.verified(content, quick), file.size)
                return
        origins = [read_limits.read(path, self._stop) for path in transfer.paths]
        origins += [copies.read(self._readable, copy, self._stop) for copy in transfer.earlier]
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
        # Note the place first, because a remote write that seems to fail may have succeeded.
        job.written.append(place)
        try:
            storage.put(place.key, content, size)
        except OSError as error:
            self._writable.give_up_if_unreachable(place.storage, error)
            raise refusal_for(place.storage, last_part(place.key), error) from None

    def _describe(self, job: Job, now: float) -> None:
        """Builds the job's AIP and record, and prepares the storages to receive the record."""
        uuid, version = job.lineage.uuid, job.lineage.highest + 1
        aip = aip_of(job, self._config.tenant, uuid, self._storages, now)
        chain = self._config.ingest.chains[job.metadata.ingest_chain or DEFAULT_INGEST_CHAIN]
        homes = [target.home for target in job.metadata.storages if target.takes_type(DataType.AIP)]
        places = [
            Place(storage, layout.record_key(folder, self._name, uuid, version))
            for storage, folder in dict.fromkeys(homes or [(self._home_of_other_records, "")])
        ]
        owner, lineage = job.request.owner, job.lineage
        is_redescribed = DESCRIPTION_DIGEST in job.raw_metadata
        edits = inherited_edits(lineage.previous, is_redescribed)
        job.record = Record(
            carried_over(enriched(aip, chain.enrich), edits, lineage.release_date),
            now,
            job.request.request_id,
            job.request.digest,
            job.raw_metadata,
            [transfer.file for transfer in job.transfers],
            places,
            versioning.replaced(job, self._names_of_the_chain(owner)),
            edits=edits,
        )
        job.record.placed = collections.for_a_new_version(
            self._config, job.record, lineage.previous
        )
        job.record_bytes = job.record.to_bytes()
        # These look-ups check each storage and raise the serial in its identity file, once for each
        # deposit. The serial shows that the storage has had a new record.
        for storage in job.record.storages:
            self._writable[storage]
            self._advanced[storage]

    def _names_of_the_chain(self, owner: str) -> list[str]:
        """Returns the present and former names of a session owner, or none if it is no chain."""
        chain = self._config.chains.get(name := self._config.name_now(owner))
        return [name, *chain.formerly] if chain else []

    def _write_record(self, job: Job) -> None:
        if job.record:
            for place in job.record.places:
                self._put(job, place, iter([job.record_bytes]), len(job.record_bytes))

    def _flush(self, jobs: list[Job]) -> None:
        """Makes the jobs' files durable, and fails each job for which that cannot be done."""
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
                self._storages.check(name)  # The storage may have been unmounted meanwhile.
            except Refusal as refusal:
                for job in by_key.values():
                    job.end(RequestState.ERROR, *refusal.errors)
                continue
            for key in vanished:
                reason = f"{last_part(key)}, in storage {name}: it vanished after it was written."
                by_key[key].end(RequestState.ERROR, Code.STORAGE_ERROR.says(reason))

    def _vanished(self, name: str, keys: Collection[str]) -> list[str]:
        """Returns the keys that were written to a storage but are missing from it.

        A flush of the whole disk does not notice that something has removed a file.
        """
        storage = self._storages[name]
        own = f"{self._name}/"
        folders = {key.rpartition(own)[0] for key in keys}
        there = {key for folder in folders for key in storage.keys(folder + own)}
        return [key for key in keys if key not in there and not storage.exists(key)]


def _pending(jobs: list[Job]) -> list[Job]:
    """Returns the jobs that have no outcome yet."""
    return [job for job in jobs if job.outcome is None]
