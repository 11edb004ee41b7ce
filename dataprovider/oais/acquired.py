"""What a chain says of its product in a request.

It stays in the record, and so outlives the database. A rebuild reads the ledger from it, and
REPLACE which versions are the product's own.
"""

import os
from contextlib import suppress
from typing import NamedTuple, Self

from dataprovider.formats.json import Json
from dataprovider.names import LONGEST_ID, below, is_inner_path, percent_decoded, percent_encoded
from dataprovider.oais.metadata import ACQUIRED
from dataprovider.places import is_remote

BEFORE_FORMAT_2 = ""  # the origin of the products and records that were made without one


class AcquiredFile(NamedTuple):
    kind: str
    root: str
    path: str
    size: int
    mtime_ns: int
    checksum: str
    files: int | None = None  # in it, if it is a folder


class AcquiredProduct(NamedTuple):
    name: str
    origin: str  # the first request of a line of versions, each of which carries on the last
    known: str | None  # the id of the last SIP that the chain knew to be archived
    files: list[AcquiredFile]

    def to_json(self) -> Json:
        files = [
            {
                "kind": file.kind,
                "root": percent_encoded(file.root),
                "path": percent_encoded(below(file.path, file.root) or file.path),
                "size": file.size,
                "mtime": f"{file.mtime_ns:_}",  # JSON's readers round a number this long
                "md5" if len(file.checksum) == 32 else "checksum": file.checksum,
            }
            | ({} if file.files is None else {"files": file.files})
            for file in self.files
        ]
        return {"name": self.name, "origin": self.origin, "known": self.known, "files": files}

    @classmethod
    def in_metadata(cls, metadata: Json) -> Self | None:
        """None if there is none, or if a client has sent something else under that name."""
        with suppress(KeyError, TypeError, ValueError, OverflowError, AttributeError):
            told = metadata[ACQUIRED]
            name, origin, known = told["name"], told["origin"], told["known"]
            are_texts = {type(name), type(origin), type(known or "")} == {str}
            if are_texts and len(name.encode()) <= LONGEST_ID:
                return cls(name, origin, known, [_file(it) for it in told["files"]])
        return None


def _file(told: Json) -> AcquiredFile:
    root, size, mtime = percent_decoded(told["root"]), int(told["size"]), int(told["mtime"])
    if max(abs(size), abs(mtime)) >= 2**63:
        raise OverflowError
    inner = percent_decoded(told["path"])
    if is_remote(root) and not is_inner_path(inner):
        raise ValueError(inner)
    path = f"{root}/{inner}" if is_remote(root) else os.path.normpath(os.path.join(root, inner))
    checksum, files = bytes.fromhex(told.get("md5") or told["checksum"]).hex(), told.get("files")
    return AcquiredFile(str(told["kind"]), root, path, size, mtime, checksum, files and int(files))
