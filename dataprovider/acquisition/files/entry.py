"""A file in the ledger."""

from sqlalchemy import INTEGER, Index
from sqlmodel import Field

from dataprovider.acquisition.states import FileState
from dataprovider.content.checksums import fingerprint
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.names import last_part


def key_of(checksum: str | None, path: str, is_reference: bool) -> str:
    """What the archive keeps of a file: its name and bytes, and for a reference its place."""
    return fingerprint(f"{checksum}{path if is_reference else last_part(path)}")


class Entry(TableModel, table=True):
    """One content of one path.

    A path has at most one ACQUIRED entry, which is in a product, and one newer entry, which is not
    there yet. Older ones are SUPERSEDED.
    """

    __tablename__ = "files"
    __table_args__ = (
        Index("files_by_path", "path", postgresql_using="hash"),  # a B-tree limits a path's length
        Index("files_of_product", "product"),
        Index("files_by_state", "chain", "state", "id"),
        sparse_index("files_due", "chain", "due", where_set="due"),
    )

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

    @property
    def name(self) -> str:
        return last_part(self.path)

    @property
    def is_restored(self) -> bool:
        """Whether it is from a record, and its file has not been seen since."""
        return self.ctime_ns == 0

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns

    def key(self, is_reference: bool) -> str:
        return key_of(self.checksum, self.path, is_reference)


entries = Rows(Entry)
