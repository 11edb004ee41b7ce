"""The inventory of a folder lists its files ("members") as they were when the folder was read.

The ledger stores the inventory with the folder's entry.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from sys import intern
from typing import Self

import orjson
from sqlalchemy import Connection, select

from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.content.checksums import algorithm_of, checksum_of
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.names import percent_decoded, percent_encoded


@dataclass(slots=True)
class Member:
    size: int
    mtime_ns: int
    ctime_ns: int
    # This is None until the file is read. It uses the algorithm that the chain had at that time.
    checksum: str | None = None
    mime_type: str | None = None
    dimensions: tuple[int, int] | None = None
    # These are further checksums, by algorithm, that a manifest has asked for.
    checksums: dict[str, str] | None = None
    listed_by: str | None = None  # This is the path of the manifest that lists the file.
    is_gone: bool = False  # If True, post-processing has removed the file, and the archive has it.

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns

    def checksum_by(self, algorithm: str) -> str | None:
        is_own = self.checksum and algorithm == algorithm_of(self.checksum)
        return self.checksum if is_own else (self.checksums or {}).get(algorithm)


@dataclass
class Inventory:
    # The key is the file's path in the folder.
    members: dict[str, Member] = field(default_factory=dict)
    empty_folders: list[str] = field(default_factory=list)
    # These are the first few paths in the folder that are not part of the product.
    left_out: list[str] = field(default_factory=list)
    # This says what the files were checked against, as a text for the AIP's provenance.
    checked: str | None = None
    # This is the id of the last removal that had finished before the folder was listed. See the
    # module `removed`.
    last_removal: int = 0

    @property
    def digest(self) -> str:
        """Returns the checksum of the folder as a whole.

        The records in storages hold this value, so the way it is computed must never change.
        """
        files = (
            f"{path}\0{member.checksum or member.stamp}\0"
            for path, member in sorted(self.members.items())
        )
        folders = (f"{path}/\0" for path in self.empty_folders)
        return checksum_of(os.fsencode(text) for part in (files, folders) for text in part)

    def to_bytes(self) -> bytes:
        """Returns JSON lines: one line for the folder, and then one for each file."""
        names = (list(map(percent_encoded, paths)) for paths in (self.empty_folders, self.left_out))
        lines = bytearray(json.dumps([*names, self.checked, self.last_removal]))
        for path, member in self.members.items():
            rest = (
                member.mime_type,
                member.dimensions,
                member.checksums,
                member.listed_by,
                member.is_gone,
            )
            lines += b"\n" + json.dumps(
                [percent_encoded(path), *member.stamp, member.checksum, *rest]
            )
        return bytes(lines)

    @classmethod
    def from_bytes(cls, data: bytes | None) -> Self:
        if not data:
            return cls()
        lines = map(orjson.loads, data.split(b"\n"))
        empty, left_out, checked, last_removal = next(lines)
        members = {}
        for path, *fields in lines:
            member = members[percent_decoded(path)] = Member(*fields)
            member.mime_type = member.mime_type and intern(member.mime_type)
        names = [list(map(percent_decoded, paths)) for paths in (empty, left_out)]
        return cls(members, names[0], names[1], checked, last_removal)


def inventory_of(db: Database, entry: Entry | None) -> Inventory:
    """Loads an entry's inventory. Returns an empty one if the entry is None or is not a folder."""
    if entry is None or not entry.is_folder:
        return Inventory()
    return Inventory.from_bytes(
        db.scalar(select(entries.c.inventory).where(entries.c.id == entry.id))
    )


def drop(connection: Connection, superseded: Iterable[Entry]) -> None:
    """Deletes the stored inventories of superseded entries."""
    if ids := [entry.id for entry in superseded if entry.is_folder]:
        chosen = queries.among(connection, entries.c.id, ids)
        connection.execute(entries.update().where(chosen).values(inventory=None))
