"""Reads the stored copies of files, tells whether they are intact, and repairs them.

A copy is found by its `Place`: the name of a storage, and a key, which is a path below that
storage's root.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from dataprovider.archive import layout
from dataprovider.archive.errors import Code, Refusal, refusal_for
from dataprovider.archive.layout import Place
from dataprovider.archive.record import StoredFile
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import Offline, Problem, cause
from dataprovider.names import path_of

DISPUTED = (
    "two records of this version disagree, and no checksum tells which is right. Remove the wrong "
    "one, then run `dataprovider rebuild` and `dataprovider verify --repair`"
)

_PROBLEMS = {
    Code.FILE_MISSING: "missing",
    Code.FILE_OFFLINE: "offline",
    Code.STORAGE_UNAVAILABLE: "unavailable",
}


@dataclass
class Finding:
    """A fault that an audit, `verify` or `rebuild` found in a storage."""

    aip: str | None
    storage: str
    file: str | None  # This is the file's key, or None if the fault is in the whole storage.
    # The problem is missing, altered, unreadable, disputed, stray, offline or unavailable.
    problem: str
    detail: str = ""
    repaired: bool = False

    @property
    def is_damage(self) -> bool:
        """Returns True if a repair may help."""
        return self.problem in ("missing", "altered") or (
            self.problem == "unreadable" and self.aip is not None
        )


def unreadable_record(key: str, error: Exception) -> str:
    """Returns the message for a record, of an AIP or of a deletion, that cannot be read."""
    risk = (
        "a source that is still there may be archived again"
        if layout.is_deletion(key)
        else "its files are kept"
    )
    return (
        f"{cause(error)[:300]}. Unless another storage has it, restore it from a backup and "
        f"rebuild: until then, {risk}"
    )


def read(storages: CheckedStorages, place: Place, stop: Stop, start: int = 0) -> Iterator[bytes]:
    """Yields the bytes of a copy, from the offset `start`.

    A failure is raised as a Refusal. So a caller that writes these bytes somewhere else does not
    mistake it for an OSError of its own writing.
    """
    try:
        for chunk in storages[place.storage].read(place.key, start):
            stop.check()
            yield chunk
    except FileNotFoundError:
        raise Refusal(Code.FILE_MISSING.says(f"{place.key} is not in {place.storage}.")) from None
    except ConnectionError as error:
        storages.give_up_if_unreachable(place.storage, error)
        raise refusal_for(place.storage, place.key, error) from None
    except Offline as thaw:
        reason = f"the copy in {place.storage} is in cold storage. {thaw}."
        raise Refusal(Code.FILE_OFFLINE.says(reason)) from None
    except OSError as error:
        raise Refusal(Code.FILE_UNREADABLE.says(f"in {place.storage}: {cause(error)}.")) from None


def verified(file: StoredFile, content: Iterator[bytes]) -> Iterator[bytes]:
    return checksums.verified(content, file.algorithm, file.checksum, file.size)


def read_verified(
    storages: CheckedStorages, file: StoredFile, place: Place, stop: Stop
) -> Iterator[bytes]:
    """Yields the bytes of a copy, and raises Mismatch or Refusal unless the copy is intact.

    The fault is also kept in `storages.faults`, for `damage.note_what_was_met` to list.
    """
    try:
        yield from verified(file, read(storages, place, stop))
    except (Refusal, checksums.Mismatch) as fault:
        storages.faults[place] = fault
        raise


def read_through(content: Iterator[bytes]) -> None:
    """Reads to the end and discards the bytes, so that any fault is raised."""
    deque(content, maxlen=0)


def check(storages: CheckedStorages, file: StoredFile, place: Place, stop: Stop) -> None:
    """Raises Mismatch or Refusal unless the copy is intact."""
    read_through(read_verified(storages, file, place, stop))


def is_intact(storages: CheckedStorages, file: StoredFile, place: Place, stop: Stop) -> bool:
    try:
        check(storages, file, place, stop)
    except (Refusal, checksums.Mismatch):
        return False
    return True


def is_damaged(storages: CheckedStorages, file: StoredFile, place: Place, stop: Stop) -> bool:
    """Reads a copy, and returns True if it is missing, altered or unreadable.

    A copy in cold storage does not count as damaged. Raises Refusal if the whole storage is
    unavailable.
    """
    try:
        check(storages, file, place, stop)
    except checksums.Mismatch:
        return True
    except Refusal as refusal:
        storages.check_again(place.storage)
        return not refusal.has(Code.FILE_OFFLINE)
    return False


def why_damaged(place: Place, fault: Problem) -> str:
    return f"In {place.storage}, {fault}." if isinstance(fault, checksums.Mismatch) else str(fault)


def no_intact_copy(file: StoredFile, reasons: list[str]) -> Problem:
    """Returns the error for a file of which no copy could be read, given each copy's fault."""
    if reasons and all(reason.startswith(Code.STORAGE_UNAVAILABLE) for reason in reasons):
        # The message names no file, because an outage is the same for every file.
        return Problem(" ".join(reasons))
    if any(reason.startswith((Code.FILE_OFFLINE, Code.STORAGE_UNAVAILABLE)) for reason in reasons):
        return Problem(f"{file.label} cannot be read now. {' '.join(reasons)}")
    return Problem(
        f"{file.label} has no intact copy. {' '.join(reasons)} Run `dataprovider verify`."
    )


def read_whole(storages: CheckedStorages, place: Place) -> bytes:
    """Returns all the bytes at a place. It is meant for records, which fit in memory."""
    return b"".join(read(storages, place, Stop()))


def problem_of(refusal: Refusal) -> str:
    """Returns the word that a `Finding` uses for this failure to read."""
    return next((word for code, word in _PROBLEMS.items() if refusal.has(code)), "unreadable")


def finding_of(urn: str, place: Place, fault: Problem) -> Finding:
    problem = problem_of(fault) if isinstance(fault, Refusal) else "altered"
    return Finding(urn, *place, problem, "" if problem == "missing" else str(fault))


def mend(
    storages: CheckedStorages, file: StoredFile, place: Place, stop: Stop, *others: Iterator[bytes]
) -> bool:
    """Rewrites a damaged copy, and returns True if that succeeded.

    It tries the file's other copies, then its source if that is a local file, and then the streams
    in `others`. Only bytes with the right checksum replace the copy.
    """
    origins = [read(storages, copy, stop) for copy in file.copies if copy != place]
    if source := path_of(file.source):
        origins.append(checksums.file_chunks(source, stop))
    for origin in (*origins, *others):
        with suppress(Refusal, checksums.Mismatch, OSError):
            storages[place.storage].replace(place.key, verified(file, origin), file.size)
            return True
    return False
