"""Does the work of `verify`: checks the storages against the catalogue, and repairs if asked.

It also checks the records of deletions, and looks for *strays*: files that no version accounts for.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress

from sqlalchemy import func, select, tuple_

from dataprovider import batches
from dataprovider.archive import copies, history, layout
from dataprovider.archive.care import replicate
from dataprovider.archive.care.check import CheckOptions, CheckResult, KeyTally, number_of
from dataprovider.archive.catalogue import search
from dataprovider.archive.catalogue.tables import WEIGHT, Standing, aips, holdings
from dataprovider.archive.copies import Finding
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.db import queries
from dataprovider.errors import cause
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.own_files import STORAGE_IDENTITY

_MAY_BE_A_LAST_COPY = "its deposit has a record that the catalogue lacks, so it may be a last copy"
_OF_A_DELETED_VERSION = (
    "its deposit has a record of a version that is deleted, as an old backup has"
)
# A batch is limited to this size, so that every worker gets one and progress shows.
_MOST_BYTES = 256 * 1024**2

# This checks batches of row ids, perhaps in other processes, and yields a result for each batch.
Inspect = Callable[[Iterable[list[int]], CheckOptions], Iterator[CheckResult]]


class Verification:
    """One run of `verify`.

    `under_way` returns the deposits that are neither committed nor discarded.
    """

    def __init__(
        self,
        ownership: Ownership,
        repair: bool,
        stop: batches.Stop,
        under_way: Callable[[], set[str]],
    ) -> None:
        self._db, self._storages = ownership.db, ownership.storages
        self._repair, self._stop, self._under_way = repair, stop, under_way
        self._usable = ownership.confirmed(may_be_older=True)
        self._unavailable: set[str] = set()
        self.aips = self.copies = self.size = 0

    def findings(
        self, chosen: search.Search, inspect: Inspect, progress: Callable[[], None]
    ) -> Iterator[Finding]:
        """Checks the chosen versions, and yields each fault.

        Strays and the records of deletions are looked at only when the whole archive is chosen.
        """
        is_whole = chosen.chooses_everything
        with closing(KeyTally()) as keys:
            known, in_use = self._storages.known(), self._storages.in_use()
            for name in self._storages.not_closed():
                yield from self._outage_of(name)
            unlisted: list[Finding] = []

            def with_the_listing() -> Iterator[list[int]]:
                """Yields the batches, then lists the storages while workers check the last ones."""
                yield from self._batches(chosen)
                if is_whole:
                    for name in self._storages.names:
                        if name in in_use and name not in self._unavailable:
                            unlisted.extend(self._list(name, keys))

            names = {*known, *self._storages.names} - self._unavailable
            for done in inspect(
                with_the_listing(), CheckOptions(names, self._repair, history.operator())
            ):
                keys.note_named(done.places)
                for finding in done.findings:
                    if finding.problem != "unavailable" or finding.storage not in self._unavailable:
                        yield finding
                    if finding.problem == "unavailable":
                        self._unavailable.add(finding.storage)
                self.aips += done.versions
                self.copies += done.copies
                self.size += done.size
                progress()
            yield from unlisted
            if is_whole:
                yield from self._strays(*self._unexplained(keys, chosen))
                yield from self._of_deletions()

    def _unexplained(
        self, keys: KeyTally, every: search.Search
    ) -> tuple[Iterator[Place], set[str]]:
        """Returns the places that no version names, and the deposits that are being written.

        Call this after listing the storages, so that a deposit committed meanwhile is not reported
        as stray.
        """
        being_written = self._under_way()
        for kept in queue.all_kept(self._db):
            keys.note_named([number_of(*place) for place in kept.all_places()])
        if any(layout.deposit_of(place.key) for place in keys.unnamed()):
            # A version may have been stored or replicated since the checks, so read all the records
            # again.
            places = (
                place for record in search.records(self._db, every) for place in record.all_places()
            )
            for batch in batches.batched(places):
                self._stop.check()
                keys.note_named([number_of(*place) for place in batch])
        return keys.unnamed(), being_written

    def _batches(self, chosen: search.Search) -> Iterator[list[int]]:
        """Yields the row ids of the chosen versions, in batches limited by file and record size."""
        size = (
            select(func.sum(holdings.c.size)).where(holdings.c.aip == aips.c.id).scalar_subquery()
        )
        weight = func.coalesce(size, 0) + WEIGHT * (_MOST_BYTES // LARGEST_DOCUMENT)
        query = select(aips.c.id, weight).where(*chosen.conditions(self._db))
        for page in queries.pages(self._db, query, aips.c.id):
            for batch in batches.by_bytes(page, lambda row: int(row[1]), _MOST_BYTES):
                yield [row.id for row in batch]

    def _list(self, name: str, keys: KeyTally) -> Iterator[Finding]:
        """Adds a storage's keys to the tally. Yields a finding if they cannot be listed."""
        try:
            keys.note_found(name, self._usable[name].keys())
        except (Refusal, OSError) as error:
            self._unavailable.add(name)
            yield Finding(None, name, None, "unavailable", cause(error))

    def _outage_of(self, name: str) -> Iterator[Finding]:
        """Checks a storage, and yields a finding the first time that it is unavailable.

        This is called at the start, and again before a fault is blamed on a copy.
        """
        try:
            self._usable.check_again(name)
        except Refusal as refusal:
            if name not in self._unavailable:
                self._unavailable.add(name)
                yield Finding(None, name, None, "unavailable", str(refusal))

    def _write(self, place: Place, content: bytes) -> bool:
        with suppress(Refusal, OSError):
            self._usable[place.storage].replace(place.key, [content])
            return True
        return False

    def _strays(self, unexplained: Iterator[Place], being_written: set[str]) -> Iterator[Finding]:
        """Yields a finding for each place that no version names, unless other work explains it.

        `unexplained` must be sorted by key. A deposit's records then come before its files, and
        decide which warning those files get.
        """
        doomed, warnings = queue.pending(self._db), dict[str | None, str]()
        being_filled = {
            name for name in self._storages.names if self._db.is_locked(replicate.lock_name(name))
        }
        query = select(aips.c.uuid, aips.c.version).where(aips.c.standing == Standing.RESERVED)
        reserved = set(map(tuple, self._db.rows(query)))
        for place in unexplained:
            key, deposit = place.key, layout.deposit_of(place.key)
            if key == STORAGE_IDENTITY or deposit in being_written or place in doomed:
                continue
            if layout.is_history(key) or (deposit and place.storage in being_filled):
                continue
            if layout.is_deletion(key) or layout.is_record(key):
                if layout.version_of(key) in reserved:
                    warnings[deposit] = _MAY_BE_A_LAST_COPY
                    yield Finding(None, *place, "unreadable", "see `dataprovider rebuild`")
                    continue
                if layout.is_deletion(key):
                    continue
                if self._is_deleted(layout.version_of(key)):
                    warnings.setdefault(deposit, _OF_A_DELETED_VERSION)
                else:
                    warnings[deposit] = _MAY_BE_A_LAST_COPY
            if place.storage in self._unavailable:
                continue
            try:
                is_there = self._storages[place.storage].exists(key)
            except OSError as error:
                self._unavailable.add(place.storage)
                yield Finding(None, place.storage, None, "unavailable", cause(error))
                continue
            if is_there:
                yield Finding(None, *place, "stray", warnings.get(deposit, "") if deposit else "")

    def _is_deleted(self, number: tuple[str, int] | None) -> bool:
        own = tuple_(aips.c.uuid, aips.c.version) == (number or ("", 0))
        return bool(self._db.scalar(select(aips.c.id).where(own, aips.c.deletion.is_not(None))))

    def _of_deletions(self) -> Iterator[Finding]:
        """Checks the records of deletions, repairs them if asked to, and yields each fault.

        A deletion must be recorded in every storage that held its version. For format 1, any one
        storage will do.
        """
        query = select(aips.c.id, aips.c.deletion).where(aips.c.deletion.is_not(None))
        names = [name for name in self._storages.in_use() if name in self._storages.names]
        for page in queries.pages(self._db, query, aips.c.id):
            self._stop.check()
            to_write = queue.pending(self._db)
            for _, data in page:
                deletion = Deletion.from_bytes(data)
                held = (
                    {place.storage for place in deletion.record.all_places()}
                    if deletion.record
                    else names
                )
                places = [Place(name, deletion.key) for name in names if name in held]
                faults = {
                    place: fault
                    for place in places
                    if place not in to_write and (fault := self._fault_of_deletion(place))
                }
                for place in list(faults):
                    yield from self._outage_of(place.storage)
                    if place.storage in self._unavailable or faults[place] == "offline":
                        del faults[place]
                if deletion.record or len(faults) == len(places):
                    for place, fault in faults.items():
                        detail = f"the deletion of {deletion.provider_id} V{deletion.version}"
                        yield Finding(
                            None, *place, fault, detail, self._repair and self._write(place, data)
                        )

    def _fault_of_deletion(self, place: Place) -> str | None:
        """Returns the fault of a deletion's record, or None if it is sound.

        It also returns None if the storage is already known to be unavailable.
        """
        try:
            if place.storage not in self._unavailable:
                Deletion.from_bytes(copies.read_whole(self._usable, place))
        except ValueError:
            return "altered"
        except Refusal as refusal:
            return copies.problem_of(refusal)
        return None
