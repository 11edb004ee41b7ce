"""A storage's identity file: which storage it is, which site writes to it, and how far that has got."""

import os
import socket
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from dataprovider.archive.layout import FORMAT
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.names import percent_decoded, percent_encoded
from dataprovider.own_files import STORAGE_IDENTITY


@dataclass(frozen=True)
class Writer:
    """Where a site lives. A copy has all of a site's contents, so only its place can tell."""

    host: str
    config: str
    folder: str  # the state folder
    inode: int  # of that folder: a rename keeps it, and so does a container's volume
    database: str | None  # on PostgreSQL

    @classmethod
    def here(cls, config: Path, state_dir: Path, db: Database) -> Self:
        config_path, folder = (percent_encoded(os.path.realpath(it)) for it in (config, state_dir))
        return cls(
            socket.gethostname(), config_path, folder, state_dir.stat().st_ino, db.identity()
        )

    def has_moved_from(self, earlier: "Writer") -> bool:
        if self.database:  # its workers are on many machines
            return (self.database, self.folder) != (earlier.database, earlier.folder)
        return (self.host, self.folder, self.inode, None) != (
            earlier.host,
            earlier.folder,
            earlier.inode,
            earlier.database,
        )

    def why_not(self, original: "Writer", db: Database) -> str | None:
        """Why this may be a copy of the site that wrote last, and not that site itself."""
        where = f"the site at {percent_decoded(original.config)} on {original.host}"
        if original.folder != self.folder and self._can_see(original):
            return f"{where}, which is still there"
        if original.database and original.database == self.database:
            return None
        if original.database and db.is_beside(original.database):
            return f"{where}, whose database is still there"
        if original.inode == self.inode or original.host == self.host:
            return None
        return f"{where}, which cannot be seen from here"

    def _can_see(self, original: "Writer") -> bool:
        try:
            status = os.stat(percent_decoded(original.folder))
        except (FileNotFoundError, NotADirectoryError):
            is_lost = original.inode != self.inode and original.config != self.config
            return is_lost and os.path.exists(percent_decoded(original.config))
        except OSError:
            return True
        is_ours = os.path.samestat(status, os.stat(percent_decoded(self.folder)))
        is_a_newcomer = self.inode == original.inode != status.st_ino
        return not (is_ours or is_a_newcomer)


@dataclass(frozen=True)
class Identity:
    """Format 1 has only the first two."""

    storage: str
    tenant: str
    id: str | None = None  # a new disk gets a new one
    serial: int = 0  # counts the batches that have written to it
    writer: Writer | None = None
    others: list[str] = field(default_factory=list)  # the site's other storages that are in use
    inode: int | None = None  # of the storage's folder
    retired: list[str] = field(default_factory=list)  # those that were in use, and hold nothing

    @property
    def is_new(self) -> bool:
        return self.id is not None and not self.serial

    def to_bytes(self) -> bytes:
        return json.dumps({"format": FORMAT, **asdict(self)}) + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Raises ValueError, with what is wrong."""
        try:
            document = json.loads(data)
            version, names = document["format"], (document["storage"], document["tenant"])
            if version == 1:
                return cls(*names)
            if version == FORMAT:
                writer = Writer(*(document["writer"][it] for it in Writer.__match_args__))
                return cls(
                    *names,
                    document["id"],
                    int(document["serial"]),
                    writer,
                    list(document["others"]),
                    document["inode"],
                    list(document.get("retired", [])),
                )
        except (ValueError, KeyError, TypeError):
            version = None
        if isinstance(version, int) and version > FORMAT:
            raise ValueError(f"its format {version} is newer than this program")
        raise ValueError(f"its identity file {STORAGE_IDENTITY} is damaged. Remove it")


def retired_according_to(identities: Collection[Identity]) -> set[str]:
    """Returns the storages that some identity file calls retired, and that none in use calls in use.

    The identity file of a retired storage is no longer kept up to date, so it cannot contradict another.
    """
    retired = {name for identity in identities for name in identity.retired}
    in_use = (identity for identity in identities if identity.storage not in retired)
    return retired - {name for identity in in_use for name in identity.others}
