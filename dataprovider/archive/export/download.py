"""Streams a stored file to a reader from a sound copy, and lists any damage that it meets."""

from collections.abc import Iterator
from itertools import chain

from dataprovider.archive import copies, history
from dataprovider.archive.care import damage
from dataprovider.archive.errors import Refusal
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.batches import Stop
from dataprovider.content.checksums import Mismatch
from dataprovider.errors import Problem, Unavailable
from dataprovider.formats.text import MIB

IN_MEMORY = 16 * MIB  # Up to this size, a file is verified in memory before any of it is sent.
# Up to this size, a whole file is read once to verify it before it is sent, if there is another
# copy to fall back on.
_READ_TWICE = 1024 * MIB


class Download:
    """Serves the files of one version."""

    def __init__(self, ownership: Ownership, record: Record) -> None:
        self._ownership, self._record = ownership, record
        self._storages = ownership.storages.readable()
        self._damaged = damage.places_of(ownership.db, record)

    def content(self, file: StoredFile, wanted: range) -> Iterator[bytes]:
        """Returns the wanted bytes of a file, trying the copies with no known damage first.

        Raises Unavailable, with each copy's fault, if no copy can be used. If a whole file proves
        to be damaged while it is streamed, the stream raises before its last chunk.
        """
        reasons = []
        for place in sorted(file.copies, key=lambda copy: copy in self._damaged):
            try:
                return self._from(place, file, wanted)
            except (Mismatch, Refusal) as fault:
                self._note(place, fault)
                reasons.append(copies.why_damaged(place, fault))
        raise Unavailable(str(copies.no_intact_copy(file, reasons)))

    def is_known_as_lost(self, file: StoredFile) -> bool:
        """Returns True if every copy of the file is listed as damaged."""
        return self._damaged.issuperset(file.copies)

    def _from(self, place: Place, file: StoredFile, wanted: range) -> Iterator[bytes]:
        is_whole = len(wanted) == file.size
        if file.size <= IN_MEMORY:
            data = b"".join(copies.verified(file, copies.read(self._storages, place, Stop())))
            return iter([data[wanted.start : wanted.stop]])
        if place in self._damaged or (
            is_whole and len(file.copies) > 1 and file.size <= _READ_TWICE
        ):
            copies.check(self._storages, file, place, Stop())
        content = copies.read(self._storages, place, Stop(), wanted.start)
        # Read the first chunk here, so that a missing copy fails while another can still be tried.
        content = chain([next(content, b"")], content)
        return (
            self._one_behind(place, copies.verified(file, content))
            if is_whole
            else _first(len(wanted), content)
        )

    def _one_behind(self, place: Place, content: Iterator[bytes]) -> Iterator[bytes]:
        """Yields each chunk one step late, so the last is held back until the checksum is known."""
        held = b""
        try:
            for chunk in content:
                yield held
                held = chunk
        except (Mismatch, Refusal) as fault:
            self._note(place, fault)
            raise
        yield held

    def _note(self, place: Place, fault: Problem) -> None:
        self._storages.faults[place] = fault
        actor = history.the_service("a download")
        damage.note_what_was_met(self._ownership, self._storages, self._record, actor)


def _first(count: int, content: Iterator[bytes]) -> Iterator[bytes]:
    """Yields the first `count` bytes of the content."""
    for chunk in content:
        yield chunk[:count]
        if (count := count - len(chunk)) <= 0:
            return
