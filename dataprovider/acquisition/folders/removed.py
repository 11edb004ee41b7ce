"""What post-processing has removed from folders, so that a scan does not blame the sender.

A file that the sender removes leaves the next version, and one that we remove does not. A scan may
come at any moment of a removal, or after a crash in it. So a clearing is written down before it
begins, with all that it may remove, and cut down to what it did remove when it is over.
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

ByFolder = Mapping[str, Set[str]]  # the keys of files


class Clearing(TableModel, table=True):
    __tablename__ = "clearings"
    __table_args__ = (Index("clearings_of_folder", "folder"), {"sqlite_autoincrement": True})

    id: int | None = row_id()  # one that is over gets a new one
    folder: str = word()  # a fingerprint of its real path, since chains may reach it by others
    product: str | None = None  # whose post-processing it is, until it is over
    members: bytes = Field(sa_type=Packed)  # their keys, in JSON


clearings = Rows(Clearing)


def key_of_member(path_in_folder: str, checksum: str | None) -> str:
    return fingerprint(f"{checksum}{path_in_folder}")


def begin(db: Database, product: str, present: ByFolder) -> None:
    """Takes over from one that a crash cut short."""
    with db.write() as connection:
        for folder, keys in present.items():
            _add(connection, folder, product, _take(connection, folder, product) | keys)


def end(db: Database, product: str, present: ByFolder) -> None:
    with db.write() as connection:
        for folder, keys in present.items():
            note(connection, folder, _take(connection, folder, product) - keys)


def note(connection: Connection, folder: str, removed: Iterable[str]) -> None:
    _add(connection, folder, None, removed)


def last_over(db: Database, folder: str) -> int:
    own = (clearings.c.folder == _name(folder), clearings.c.product.is_(None))
    return db.scalar(select(func.max(clearings.c.id)).where(*own)) or 0


def removed_since(db: Database, folder: str, last_seen: int) -> set[str]:
    is_news = (clearings.c.id > last_seen) | clearings.c.product.is_not(None)
    found = db.rows(select(clearings.c.members).where(clearings.c.folder == _name(folder), is_news))
    return {key for (keys,) in found for key in json.loads(keys)}


def _take(connection: Connection, folder: str, product: str) -> set[str]:
    own = (clearings.c.folder == _name(folder), clearings.c.product == product)
    found = connection.scalars(select(clearings.c.members).where(*own)).all()
    connection.execute(clearings.delete().where(*own))
    return {key for keys in found for key in json.loads(keys)}


def _add(connection: Connection, folder: str, product: str | None, keys: Iterable[str]) -> None:
    if listed := list(keys):
        row = clearings.new(folder=_name(folder), product=product, members=json.dumps(listed))
        clearings.add(connection, [row])


def _name(folder: str) -> str:
    return fingerprint(places.identity(folder))
