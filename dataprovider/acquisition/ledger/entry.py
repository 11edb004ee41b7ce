"""A file in the ledger."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import INTEGER, Column, Index
from sqlalchemy.orm import deferred
from sqlmodel import Field

from dataprovider.acquisition.states import FileState
from dataprovider.clock import NANOSECONDS
from dataprovider.content.checksums import fingerprint
from dataprovider.db.rows import Rows
from dataprovider.db.schema import Packed, TableModel, row_id, sparse_index, word
from dataprovider.formats import json
from dataprovider.names import last_part
from dataprovider.plugins.arguments import File, Stamp

WENT_AWAY = "it went away before it was archived"
OVERWRITTEN = "it was overwritten before it was archived"

ROLLED_BACK = "its version was deleted, or was displaced by older content"

# No file has these change times, so the next scan reads a file whose entry has one.
READ_AGAIN = -1  # The file may have changed with no sign in its times.
FROM_A_RECORD = 0  # The entry was made from a record, which does not keep the change time.


def key_of(checksum: str | None, path: str, is_reference: bool) -> str:
    """What the archive keeps of a file: its name and bytes, and for a reference its place."""
    return fingerprint(f"{checksum}{path if is_reference else last_part(path)}")


class FolderRemarks(NamedTuple):
    """What reading a folder has shown."""

    files: int = 0
    left_out: int = 0  # litter, and what is no file
    missing: Sequence[str] = ()  # what has not come, or the first of it
    fault: str | None = None

    @property
    def hold_it_back(self) -> bool:
        return bool(self.missing or self.fault)

    def to_bytes(self) -> bytes:
        return json.dumps(list(self))


_INVENTORY = Column("inventory", Packed)


class Entry(TableModel, table=True):
    """One content of one path: a file, or a folder that is taken whole.

    A path has at most one ACQUIRED entry, which is in a product, and one newer entry, which is not
    there yet. Older ones are SUPERSEDED. After a rollback it may also have a WITHDRAWN one, which
    keeps scans from taking the unwanted content that still lies there.
    """

    __tablename__ = "files"
    __table_args__ = (
        Index("files_by_path", "path"),  # on PostgreSQL a hash: a B-tree limits a path's length
        Index("files_of_product", "product"),
        Index("files_by_state", "chain", "state", "id"),
        sparse_index("files_due", "chain", "due", where_set="due"),
    )
    __mapper_args__ = {"properties": {"inventory": deferred(_INVENTORY)}}

    id: int | None = row_id()
    chain: str
    kind: str
    root: str
    path: str
    size: int
    mtime_ns: int
    ctime_ns: int
    seen_at: float  # when it was first seen with this size and these times
    session: str
    state: str = word(FileState.IN_PROGRESS)
    error: str | None = None
    due: float | None = None  # when to look at it again
    attempts: int = Field(default=0, sa_type=INTEGER)
    product: str | None = None
    checksum: str | None = word()
    data_type: str | None = word()
    mime_type: str | None = None
    width: int | None = None
    height: int | None = None
    removed: bool = False  # by post-processing
    companions: str | None = word()  # its markers and checksum files, when it was judged
    spent: str | None = word()  # those of the rejected delivery before it
    sample: str | None = word()  # of one that is rejected, or waits for a companion
    outline: str | None = word()  # of a folder, as are the next two
    findings: bytes | None = None
    content_size: int | None = None  # This is set if a server sends another size than it lists.
    inventory: bytes | None = Field(default=None, sa_column=_INVENTORY)

    @property
    def real_size(self) -> int:
        return self.size if self.content_size is None else self.content_size

    def as_file(self) -> File:
        return File(self.path, self.root, self.size, self.mtime_ns, self.ctime_ns)

    @property
    def is_folder(self) -> bool:
        return self.outline is not None

    @property
    def found(self) -> FolderRemarks:
        return FolderRemarks(*json.loads(self.findings)) if self.findings else FolderRemarks()

    @property
    def name(self) -> str:
        return last_part(self.path)

    @property
    def is_restored(self) -> bool:
        """Whether it is from a record, and its file has not been seen since."""
        return self.ctime_ns == FROM_A_RECORD

    @property
    def must_be_read_again(self) -> bool:
        return self.ctime_ns == READ_AGAIN

    def is_delivered_again_as(self, seen: "Entry") -> bool:
        """Tells a sender's new delivery of the same bytes from a `chmod` or a lost database."""
        # A folder's time also goes back, when its newest file is removed.
        is_touched = (
            seen.mtime_ns > self.mtime_ns if self.is_folder else seen.mtime_ns != self.mtime_ns
        )
        if self.is_restored and seen.ctime_ns / NANOSECONDS <= self.seen_at:
            return False  # The file may have been touched after its record was written.
        return self.removed or is_touched

    @property
    def stamp(self) -> Stamp:
        own = self.size, self.mtime_ns, self.ctime_ns
        return own if self.outline is None else (*own, self.outline)

    def key(self, is_reference: bool) -> str:
        return key_of(self.checksum, self.path, is_reference)


entries = Rows(Entry, write_only=["inventory"])
