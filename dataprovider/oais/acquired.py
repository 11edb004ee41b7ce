"""The `acquiredProduct` member of a request's metadata, in which a chain describes its product.

It is kept in the record of the stored version, and so survives the loss of the database. A rebuild
restores the ledger from it, and REPLACE uses it to tell which versions the same product made.
"""

import os
from contextlib import suppress
from typing import NamedTuple, Self

from dataprovider.formats.json import Json
from dataprovider.names import LONGEST_ID, below, is_inner_path, percent_decoded, percent_encoded
from dataprovider.oais.metadata import ACQUIRED
from dataprovider.places import is_remote

# This stands in for the `origin` of products and records that were made without one, as they were
# before format 2 of the archive.
BEFORE_FORMAT_2 = ""


class AcquiredFile(NamedTuple):
    kind: str
    root: str
    path: str
    size: int
    mtime_ns: int
    checksum: str
    files: int | None = None  # For a folder, this is the number of files in it.


class AcquiredProduct(NamedTuple):
    name: str
    # This is the id of the request that began the product's line of versions. In such a line, each
    # version continues the previous one.
    origin: str
    known: str | None  # This is the id of the last SIP that the chain knew to be archived.
    files: list[AcquiredFile]

    def to_json(self) -> Json:
        files = [
            {
                "kind": file.kind,
                "root": percent_encoded(file.root),
                "path": percent_encoded(below(file.path, file.root) or file.path),
                "size": file.size,
                # The time is written as text, because JSON parsers round a number this long.
                "mtime": f"{file.mtime_ns:_}",
                "md5" if len(file.checksum) == 32 else "checksum": file.checksum,
            }
            | ({} if file.files is None else {"files": file.files})
            for file in self.files
        ]
        return {"name": self.name, "origin": self.origin, "known": self.known, "files": files}

    @classmethod
    def in_metadata(cls, metadata: Json) -> Self | None:
        """Returns the product that a request's metadata describes.

        Returns None if the member is absent, or if a client has sent something else under its name.
        """
        with suppress(KeyError, TypeError, ValueError, OverflowError, AttributeError):
            told = metadata[ACQUIRED]
            name, origin, known = told["name"], told["origin"], told["known"]
            are_texts = {type(name), type(origin), type(known or "")} == {str}
            if are_texts and len(name.encode()) <= LONGEST_ID:
                return cls(name, origin, known, [_file(file) for file in told["files"]])
        return None


def _file(told: Json) -> AcquiredFile:
    """Parses one entry of `files`. If it is malformed, `in_metadata` catches the exception."""
    root, size, mtime = percent_decoded(told["root"]), int(told["size"]), int(told["mtime"])
    if max(abs(size), abs(mtime)) >= 2**63:
        raise OverflowError
    inner = percent_decoded(told["path"])
    if is_remote(root) and not is_inner_path(inner):
        raise ValueError(inner)
    path = f"{root}/{inner}" if is_remote(root) else os.path.normpath(os.path.join(root, inner))
    checksum, files = bytes.fromhex(told.get("md5") or told["checksum"]).hex(), told.get("files")
    return AcquiredFile(str(told["kind"]), root, path, size, mtime, checksum, files and int(files))
