"""A candidate is a new or changed file on its way from the scan to the ledger.

The steps that download, validate, read and name a candidate each may give it a verdict. The verdict
tells `ledger.record` what to save.
"""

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
    RECORD = auto()  # The entry is to be saved. Its state says what became of the file.
    SAME_BYTES = auto()  # The file has the same bytes as the acquired entry of its path.
    STILL_WITHDRAWN = auto()  # The file has the content that a rollback took out of its product.
    GONE = auto()  # The file has disappeared since the scan.


@dataclass(slots=True)
class Candidate:
    """A file, with the ledger's entries for its path. Once it has a verdict, steps skip it."""

    file: File
    entry: Entry  # This describes the file in its present state.
    acquired: Entry | None  # This is the entry of the same path that is in a product.
    # This is a later entry of the same path that is not in a product, such as one that failed or is
    # waiting. `entry` takes over its row, unless `overwrites` is set.
    earlier: Entry | None
    # This is the entry of the same path that a rollback took out of its product.
    withdrawn: Entry | None = None
    verdict: Verdict | None = None
    # This is True if the file has replaced the content of `earlier`. That entry then keeps its own
    # row, so that the lost content stays listed.
    overwrites: bool = False
    algorithm: str | None = None  # If set, this checksum algorithm is used instead of the chain's.
    download: File | None = None  # For a file on a server, this is its copy in the spool.
    # A file is hashed while it is downloaded. This maps the path of each copy in the spool to its
    # checksums by algorithm.
    hashed: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def local(self) -> File:
        """Returns the file that is read and given to hooks: the download, if there is one."""
        return self.download or self.file

    def read_from(self, download: File) -> None:
        """Sets the download, and records its size if the server listed a different one."""
        self.download = download
        self.entry.content_size = download.size if download.size != self.entry.size else None

    def is_late(self, since: float | None) -> bool:
        """Returns whether the file is older than `since`, and is unknown or was skipped before."""
        is_unknown = not (self.acquired or self.withdrawn) and (
            not self.earlier or self.earlier.state == FileState.SKIPPED
        )
        return is_unknown and since is not None and self.file.mtime_ns / NANOSECONDS < since

    def compare_with_the_withdrawn(self, checksums: Collection[str]) -> None:
        """Gives the verdict STILL_WITHDRAWN if the file has content that a rollback withdrew.

        A file that the sender has delivered again gets no verdict, and so is acquired.
        """
        old = self.withdrawn
        if old and old.checksum in checksums and not old.is_delivered_again_as(self.entry):
            self.verdict = Verdict.STILL_WITHDRAWN

    def conclude(self, state: FileState, error: str | None = None, wait: float = 0) -> None:
        """Gives the verdict RECORD. With `wait`, the file is due again after that many seconds."""
        # A plugin sees only the copy in the spool, so its error may name that path.
        if error and self.download:
            error = error.replace(self.download.root, self.file.root)
        self.entry.state, self.entry.error = state, error
        self.entry.due = time.time() + wait if wait else None
        self.verdict = Verdict.RECORD

    def look_again(self, settle: float) -> None:
        """Postpones a file that changed while it was being read, until it has settled again."""
        self.conclude(FileState.IN_PROGRESS, wait=max(settle, 0.1))

    def try_later(self, state: FileState, reason: str) -> None:
        """Records the state and the reason, and schedules a retry with back-off."""
        self.entry.attempts += 1
        self.conclude(state, reason, _BACKOFF.delay(self.entry.attempts))

    def fail(self, failure: Exception) -> None:
        """Records a failure, or gives the verdict GONE if the file has disappeared.

        An I/O error may be temporary, so it is retried with back-off. Any other failure, such as a
        plugin's own fault, waits for `restart-errors`.
        """
        error = failure if isinstance(failure, OSError) else failure.__cause__
        if not isinstance(error, OSError):
            self.conclude(FileState.ERROR, cause(failure))
        elif error.errno in NOTHING_THERE and not os.path.exists(self.local.location):
            self.verdict = Verdict.GONE
        else:
            self.try_later(FileState.ERROR, cause(failure))


def undecided(batch: list[Candidate]) -> list[Candidate]:
    """Returns the candidates that have no verdict yet."""
    return [candidate for candidate in batch if candidate.verdict is None]
