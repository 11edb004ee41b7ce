"""Reads and writes the identity file, `.dataprovider-storage`, at the root of a storage.

The file says which storage this is, which site writes to it, and how many batches have been
written. `docs/archive.md` specifies it.
"""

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
    """The location of a site that writes to a storage.

    A copy of a site has all the same contents, so only the location can tell the two apart.
    """

    host: str
    config: str
    folder: str  # This is the state folder.
    # This is the state folder's inode. It survives a rename, and mounting as a container's volume.
    inode: int
    database: str | None  # This identifies a PostgreSQL database. It is None with SQLite.

    @classmethod
    def here(cls, config: Path, state_dir: Path, db: Database) -> Self:
        config_path, folder = (
            percent_encoded(os.path.realpath(path)) for path in (config, state_dir)
        )
        return cls(
            socket.gethostname(), config_path, folder, state_dir.stat().st_ino, db.identity()
        )

    def has_moved_from(self, earlier: "Writer") -> bool:
        # With PostgreSQL, a site's workers may be on many machines, so host and inode are ignored.
        if self.database:
            return (self.database, self.folder) != (earlier.database, earlier.folder)
        return (self.host, self.folder, self.inode, None) != (
            earlier.host,
            earlier.folder,
            earlier.inode,
            earlier.database,
        )

    def why_not(self, original: "Writer", db: Database) -> str | None:
        """Returns None if this site is `original`, the site that last wrote to the storage.

        If this site may be a copy of it instead, returns a description of the original for the
        error message.
        """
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
        """Returns True if the original site seems still to exist, separately from this one."""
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
    """The content of an identity file. Format 1 has only `storage` and `tenant`."""

    storage: str
    tenant: str
    id: str | None = None  # This is random, and a new disk gets a new one.
    serial: int = 0  # This counts the batches that have written to the storage.
    writer: Writer | None = None
    # These are the site's other storages that are in use.
    others: list[str] = field(default_factory=list)
    inode: int | None = None  # This is the inode of the storage's folder.
    # These storages were once in use, and hold nothing that the archive needs.
    retired: list[str] = field(default_factory=list)

    @property
    def is_new(self) -> bool:
        """Returns True if the identity file has been made, and no batch has written under it."""
        return self.id is not None and not self.serial

    def to_bytes(self) -> bytes:
        return json.dumps({"format": FORMAT, **asdict(self)}) + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Parses an identity file. Raises ValueError, with the reason, if it cannot be used."""
        try:
            document = json.loads(data)
            version, names = document["format"], (document["storage"], document["tenant"])
            if version == 1:
                return cls(*names)
            if version in (2, FORMAT):
                writer = Writer(*(document["writer"][member] for member in Writer.__match_args__))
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
    """Returns the storages that are retired, according to these identity files.

    A storage is retired if some file calls it retired, and no storage in use lists it as in use.
    The identity file of a retired storage is not kept up to date, so it cannot contradict another.
    """
    retired = {name for identity in identities for name in identity.retired}
    in_use = (identity for identity in identities if identity.storage not in retired)
    return retired - {name for identity in in_use for name in identity.others}
