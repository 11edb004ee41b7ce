"""The ledger's table. An entry describes one content of one path, and what became of it.

A "stamp" is a file's size, modification time and change time, which scans compare to detect a
change. A folder's stamp also has its "outline": a fingerprint of the names, sizes and times of
everything in the folder.
"""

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
    """Returns a fingerprint that identifies a file as the archive keeps it.

    It covers the file's checksum and name. For a file that is archived by reference, it covers the
    whole path instead of the name.
    """
    return fingerprint(f"{checksum}{path if is_reference else last_part(path)}")


class FolderRemarks(NamedTuple):
    """The findings from reading a folder and comparing it with its manifests."""

    files: int = 0
    left_out: int = 0  # This counts litter, and items that are not regular files.
    # These files or manifests have not arrived. A long list is cut short.
    missing: Sequence[str] = ()
    fault: str | None = None  # This describes any wrong files or faulty manifests.

    @property
    def hold_it_back(self) -> bool:
        """Returns whether the findings keep the folder from being archived."""
        return bool(self.missing or self.fault)

    def to_bytes(self) -> bytes:
        return json.dumps(list(self))


_INVENTORY = Column("inventory", Packed)


class Entry(TableModel, table=True):
    """One content of one path: a file, or a folder that is taken whole.

    A path has at most one ACQUIRED entry, which is in a product, and one newer entry, which is not
    in a product yet. Older entries are SUPERSEDED. After a rollback, a path may also have a
    WITHDRAWN entry, which keeps scans from taking the unwanted content that is still there.
    """

    __tablename__ = "files"
    __table_args__ = (
        # On PostgreSQL this is a hash index, because a B-tree would limit the length of a path.
        Index("files_by_path", "path"),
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
    seen_at: float  # This is when the file was first seen with this size and these times.
    session: str
    state: str = word(FileState.IN_PROGRESS)
    error: str | None = None
    due: float | None = None  # This is when to look at the file again.
    attempts: int = Field(default=0, sa_type=INTEGER)
    product: str | None = None
    checksum: str | None = word()
    data_type: str | None = word()
    mime_type: str | None = None
    width: int | None = None
    height: int | None = None
    removed: bool = False  # This is True once post-processing has removed the file.
    # These are the stamps of the file's companions (markers and checksum files) at the time when
    # the file was validated.
    companions: str | None = word()
    # These are the stamps of the companions of the rejected delivery before this one. Those
    # companions cannot validate this delivery.
    spent: str | None = word()
    # This is a hash of the file's last bytes (see `samples`). It is set for a file that failed
    # validation or waits for a companion.
    sample: str | None = word()
    outline: str | None = word()  # Only a folder has an outline, findings and an inventory.
    findings: bytes | None = None  # This holds the `FolderRemarks`, as JSON.
    # This is the size of the download, if it differs from the size that the server lists.
    content_size: int | None = None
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
        """Returns whether the entry was made from a record, and no scan has seen its file since."""
        return self.ctime_ns == FROM_A_RECORD

    @property
    def must_be_read_again(self) -> bool:
        return self.ctime_ns == READ_AGAIN

    def is_delivered_again_as(self, seen: "Entry") -> bool:
        """Returns whether `seen`, which has the same bytes, is a new delivery by the sender.

        A `chmod` is not a new delivery. Nor is a file that only looks new because the database was
        lost and rebuilt.
        """
        # A folder's time moves backwards when its newest file is removed, so for a folder only a
        # later time counts.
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
