"""Validates, hashes and names files. No transaction is open meanwhile."""

import os
import time
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from dataprovider import batches
from dataprovider.acquisition.ledger import Sighting
from dataprovider.acquisition.records import Entry
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.walk import NOTHING_THERE
from dataprovider.config.chain import Chain, FileKind
from dataprovider.content import checksums, images, mime
from dataprovider.errors import Problem, cause
from dataprovider.names import LONGEST_ID, as_text
from dataprovider.plugins.arguments import File, NotYet
from dataprovider.plugins.builtin.validation import Readable

LONGEST_BACK_OFF = 3600


class Verdict(Enum):
    RECORD = auto()  # its entry says what became of it
    SAME_BYTES = auto()  # as the acquired entry of its path
    GONE = auto()


@dataclass(slots=True)
class Reading:
    sighting: Sighting
    entry: Entry
    verdict: Verdict | None = None

    def conclude(self, state: FileState, error: str | None = None, wait: float = 0) -> None:
        self.entry.state, self.entry.error = state, error
        self.entry.due = time.time() + wait if wait else None
        self.verdict = Verdict.RECORD


@dataclass(frozen=True)
class Reader:
    chain: Chain
    kind: FileKind
    stop: batches.Stop

    def read(self, readings: list[Reading]) -> None:
        """Gives each a verdict. Plugins run in this thread; large files are hashed in others."""
        # A file that was only touched must not be judged again: its marker may be long gone.
        self._hash_all([it for it in readings if _may_be_unchanged(it.sighting)])
        steps = self.chain.validators + self.kind.validators
        if not all(isinstance(step.plugin, Readable) for step in steps):  # hashing shows as much
            for reading in _undecided(readings):
                self.validate(reading)
        self._hash_all([it for it in _undecided(readings) if it.entry.checksum is None])
        for reading in _undecided(readings):
            self.name(reading)

    def validate(self, reading: Reading) -> None:
        self.stop.check()
        file = reading.sighting.file
        file.declared_mime_type = self.kind.mime_type
        file.was_acquired_before = reading.sighting.acquired is not None
        try:
            for step in self.chain.validators + self.kind.validators:
                if reason := step.reason(file=file):
                    reading.conclude(FileState.INVALID, reason)
                    return
        except NotYet as wait:
            reading.conclude(FileState.IN_PROGRESS, str(wait), _back_off(reading.entry))
        except Problem as failure:
            self._fail(reading, failure)

    def name(self, reading: Reading) -> None:
        try:
            reading.entry.product = self._product_name(reading.sighting.file)
            reading.entry.data_type = self.kind.type
            reading.conclude(FileState.VALID)
        except Problem as failure:
            self._fail(reading, failure)

    def _product_name(self, file: File) -> str:
        step = self.kind.product or self.chain.product
        name = step(file=file) if step else file.relative_path
        if step and not isinstance(name, str):
            raise step.failure(f"it returned {name!r:.50}, not a product name")
        if not name.strip():
            raise Problem("its product name is blank")
        if len((name := as_text(name)).encode()) > LONGEST_ID:
            raise Problem(f"its product name is longer than {LONGEST_ID} bytes")
        return str(name)

    def _hash_all(self, readings: list[Reading]) -> None:
        batches.for_each(readings, self._hash, lambda it: it.entry.size >= batches.LARGE_FILE)

    def _hash(self, reading: Reading) -> None:
        file, entry, acquired = reading.sighting.file, reading.entry, reading.sighting.acquired
        try:
            descriptor, _ = checksums.open_regular(file.location)
            try:
                content = checksums.chunks(partial(os.read, descriptor), self.stop)
                entry.checksum = checksums.checksum_of(content)
                entry.mime_type = self.kind.mime_type or _detected_type(descriptor)
                if images.may_be_image(entry.mime_type, self.kind.type):
                    entry.width, entry.height = images.dimensions(file.open) or (None, None)
                after = File.of(file.location, file.root, os.fstat(descriptor))
            finally:
                os.close(descriptor)
        except OSError as error:
            self._fail(reading, error)
            return
        if after.stamp != file.stamp:  # it changed while it was validated or read
            entry.checksum = None
            reading.conclude(FileState.IN_PROGRESS, wait=max(self.chain.settle, 0.1))
        elif acquired and acquired.checksum == entry.checksum:
            reading.verdict = Verdict.SAME_BYTES

    def _fail(self, reading: Reading, failure: Exception) -> None:
        """A plugin's own fault waits for `restart-errors`. An I/O error may pass by itself."""
        error = failure if isinstance(failure, OSError) else failure.__cause__
        if not isinstance(error, OSError):
            reading.conclude(FileState.ERROR, cause(failure))
        elif error.errno in NOTHING_THERE and not os.path.exists(reading.entry.path):
            reading.verdict = Verdict.GONE
        else:
            reading.conclude(FileState.ERROR, cause(failure), _back_off(reading.entry))


def _may_be_unchanged(sighting: Sighting) -> bool:
    return sighting.acquired is not None and sighting.acquired.size == sighting.file.size


def _undecided(readings: list[Reading]) -> list[Reading]:
    return [reading for reading in readings if reading.verdict is None]


def _detected_type(descriptor: int) -> str:
    os.lseek(descriptor, 0, os.SEEK_SET)
    return mime.detect(descriptor)


def _back_off(entry: Entry) -> float:
    entry.attempts += 1
    return min(2.0 ** min(entry.attempts, 20), LONGEST_BACK_OFF)
