"""A new or changed file, on its way from the scan to the ledger."""

import os
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import Enum, auto

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.states import FileState
from dataprovider.clock import NANOSECONDS
from dataprovider.errors import cause
from dataprovider.plugins.arguments import File
from dataprovider.sources.source import NOTHING_THERE
from dataprovider.waiting import Backoff

_BACKOFF = Backoff(first=2, longest=3600)


class Verdict(Enum):
    RECORD = auto()  # its entry says what became of it
    SAME_BYTES = auto()  # as the acquired entry of its path
    STILL_WITHDRAWN = auto()  # It is the content that a rollback took out of its product.
    GONE = auto()


@dataclass(slots=True)
class Candidate:
    """Each step passes over those that have a verdict."""

    file: File
    entry: Entry  # for the file as it now is
    acquired: Entry | None  # the content of its path that is in a product
    earlier: Entry | None  # an attempt since then, whose row `entry` takes
    withdrawn: Entry | None = None  # the content of its path that a rollback took out
    verdict: Verdict | None = None
    overwrites: bool = False  # the content of `earlier`, which then keeps its row
    algorithm: str | None = None  # to read it with, if not its chain's
    download: File | None = None  # This is the copy in the spool, of a file on a server.
    # A download is hashed as it comes. These are the checksums, by the paths of the copies.
    hashed: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def local(self) -> File:
        """The file as this machine reads it, and as hooks are given it."""
        return self.download or self.file

    def read_from(self, download: File) -> None:
        self.download = download
        self.entry.content_size = download.size if download.size != self.entry.size else None

    def is_late(self, since: float | None) -> bool:
        is_unknown = not (self.acquired or self.withdrawn) and (
            not self.earlier or self.earlier.state == FileState.SKIPPED
        )
        return is_unknown and since is not None and self.file.mtime_ns / NANOSECONDS < since

    def compare_with_the_withdrawn(self, checksums: Collection[str]) -> None:
        """Keeps out what a rollback has withdrawn, unless the sender has delivered it again."""
        old = self.withdrawn
        if old and old.checksum in checksums and not old.is_delivered_again_as(self.entry):
            self.verdict = Verdict.STILL_WITHDRAWN

    def conclude(self, state: FileState, error: str | None = None, wait: float = 0) -> None:
        if error and self.download:  # A plugin knows only the copy, and may have named it.
            error = error.replace(self.download.root, self.file.root)
        self.entry.state, self.entry.error = state, error
        self.entry.due = time.time() + wait if wait else None
        self.verdict = Verdict.RECORD

    def look_again(self, settle: float) -> None:
        """For one that changed while it was validated or read."""
        self.conclude(FileState.IN_PROGRESS, wait=max(settle, 0.1))

    def try_later(self, state: FileState, reason: str) -> None:
        self.entry.attempts += 1
        self.conclude(state, reason, _BACKOFF.delay(self.entry.attempts))

    def fail(self, failure: Exception) -> None:
        """A plugin's own fault waits for `restart-errors`. An I/O error may pass by itself."""
        error = failure if isinstance(failure, OSError) else failure.__cause__
        if not isinstance(error, OSError):
            self.conclude(FileState.ERROR, cause(failure))
        elif error.errno in NOTHING_THERE and not os.path.exists(self.local.location):
            self.verdict = Verdict.GONE
        else:
            self.try_later(FileState.ERROR, cause(failure))


def undecided(batch: list[Candidate]) -> list[Candidate]:
    return [candidate for candidate in batch if candidate.verdict is None]
