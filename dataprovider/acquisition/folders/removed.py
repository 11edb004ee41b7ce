"""Records which files post-processing has removed from folders that are taken whole.

A file that the sender removes is left out of the next version, but a file that we remove stays in
it. A scan must tell the two apart, even during a removal or after a crash in one. So a removal is
recorded before it begins, with every file that it may remove. When it ends, its row is replaced by
one with only the files that it did remove.
"""

from collections.abc import Iterable, Mapping, Set

from sqlalchemy import Connection, Index, func, select
from sqlmodel import Field

from dataprovider import places
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import Packed, TableModel, row_id, word
from dataprovider.formats import json

ByFolder = Mapping[str, Set[str]]  # This maps a folder to the keys of files in it.


class RemovedFiles(TableModel, table=True):
    """One removal of files from one folder, which is either under way or finished."""

    __tablename__ = "clearings"
    __table_args__ = (Index("clearings_of_folder", "folder"), {"sqlite_autoincrement": True})

    # A removal gets a new id when it ends, so the ids show the order in which removals ended.
    id: int | None = row_id()
    # This is a fingerprint of the folder's real path, since chains may reach it by other paths.
    folder: str = word()
    # This is the product that is being post-processed. It is None once the removal has ended.
    product: str | None = None
    members: bytes = Field(sa_type=Packed)  # These are the keys of the files, as JSON.


removed_files = Rows(RemovedFiles)


def key_of_member(path_in_folder: str, checksum: str | None) -> str:
    """Returns the key of a file in a folder. With no checksum, the key stands for any content."""
    return fingerprint(f"{checksum}{path_in_folder}")


def begin(db: Database, product: str, present: ByFolder) -> None:
    """Records that the post-processing of a product may remove the `present` files.

    If a crash interrupted an earlier removal for the product, its files are included.
    """
    with db.write() as connection:
        for folder, keys in present.items():
            _add(connection, folder, product, _take(connection, folder, product) | keys)


def end(db: Database, product: str, present: ByFolder) -> None:
    """Ends a removal. Each file given to `begin` that is not still `present` counts as removed."""
    with db.write() as connection:
        for folder, keys in present.items():
            note(connection, folder, _take(connection, folder, product) - keys)


def note(connection: Connection, folder: str, removed: Iterable[str]) -> None:
    """Records a finished removal of the files that have the given keys."""
    _add(connection, folder, None, removed)


def last_over(db: Database, folder: str) -> int:
    """Returns the id of the folder's last finished removal, or 0 if there is none."""
    own = (removed_files.c.folder == _name(folder), removed_files.c.product.is_(None))
    return db.scalar(select(func.max(removed_files.c.id)).where(*own)) or 0


def removed_since(db: Database, folder: str, last_seen: int) -> set[str]:
    """Returns the file keys of the removals that ended after `last_seen`, or are under way."""
    is_news = (removed_files.c.id > last_seen) | removed_files.c.product.is_not(None)
    found = db.rows(
        select(removed_files.c.members).where(removed_files.c.folder == _name(folder), is_news)
    )
    return {key for (keys,) in found for key in json.loads(keys)}


def _take(connection: Connection, folder: str, product: str) -> set[str]:
    """Deletes the row of the product's unfinished removal, and returns its keys."""
    own = (removed_files.c.folder == _name(folder), removed_files.c.product == product)
    found = connection.scalars(select(removed_files.c.members).where(*own)).all()
    connection.execute(removed_files.delete().where(*own))
    return {key for keys in found for key in json.loads(keys)}


def _add(connection: Connection, folder: str, product: str | None, keys: Iterable[str]) -> None:
    if listed := list(keys):
        row = removed_files.new(folder=_name(folder), product=product, members=json.dumps(listed))
        removed_files.add(connection, [row])


def _name(folder: str) -> str:
    return fingerprint(places.identity(folder))
