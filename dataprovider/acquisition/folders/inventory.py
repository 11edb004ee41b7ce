"""The files of a folder, as they were read. The ledger keeps this with the folder's entry."""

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
    checksum: str | None = None  # by its chain's algorithm at the time, once it has been read
    mime_type: str | None = None
    dimensions: tuple[int, int] | None = None
    checksums: dict[str, str] | None = None  # the others that a manifest has asked for
    listed_by: str | None = None  # the path of a manifest
    is_gone: bool = False  # post-processing has removed it, and the archive has it

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns

    def checksum_by(self, algorithm: str) -> str | None:
        is_own = self.checksum and algorithm == algorithm_of(self.checksum)
        return self.checksum if is_own else (self.checksums or {}).get(algorithm)


@dataclass
class Inventory:
    members: dict[str, Member] = field(default_factory=dict)  # by their paths in the folder
    empty_folders: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # the first few
    checked: str | None = None  # against what, in the words of the AIP's history
    last_clearing: int = 0  # the last that was over before this look

    @property
    def digest(self) -> str:
        """Stored records hold it as the folder's checksum, so its recipe must not change."""
        files = (
            f"{path}\0{it.checksum or it.stamp}\0" for path, it in sorted(self.members.items())
        )
        folders = (f"{path}/\0" for path in self.empty_folders)
        return checksum_of(os.fsencode(text) for part in (files, folders) for text in part)

    def to_bytes(self) -> bytes:
        """A line for the whole, then one for each file."""
        names = (list(map(percent_encoded, it)) for it in (self.empty_folders, self.left_out))
        lines = bytearray(json.dumps([*names, self.checked, self.last_clearing]))
        for path, it in self.members.items():
            rest = it.mime_type, it.dimensions, it.checksums, it.listed_by, it.is_gone
            lines += b"\n" + json.dumps([percent_encoded(path), *it.stamp, it.checksum, *rest])
        return bytes(lines)

    @classmethod
    def from_bytes(cls, data: bytes | None) -> Self:
        if not data:
            return cls()
        lines = map(orjson.loads, data.split(b"\n"))
        empty, left_out, checked, last_clearing = next(lines)
        members = {}
        for path, *fields in lines:
            member = members[percent_decoded(path)] = Member(*fields)
            member.mime_type = member.mime_type and intern(member.mime_type)
        names = [list(map(percent_decoded, it)) for it in (empty, left_out)]
        return cls(members, names[0], names[1], checked, last_clearing)


def inventory_of(db: Database, entry: Entry | None) -> Inventory:
    if entry is None or not entry.is_folder:
        return Inventory()
    return Inventory.from_bytes(
        db.scalar(select(entries.c.inventory).where(entries.c.id == entry.id))
    )


def drop(connection: Connection, superseded: Iterable[Entry]) -> None:
    if ids := [entry.id for entry in superseded if entry.is_folder]:
        chosen = queries.among(connection, entries.c.id, ids)
        connection.execute(entries.update().where(chosen).values(inventory=None))
