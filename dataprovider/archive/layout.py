"""Makes and parses the keys of files and records in a storage.

A *key* is a path below a storage's root. A *deposit* is the folder that one batch stored, such as
`2026/06/01/120000-3fa94c07d2b1`. A `folder` argument is the request's store path, which comes
before the deposit and is empty or ends with a slash. `docs/archive.md` specifies the layout.
"""

import re
from typing import NamedTuple

from dataprovider.content.checksums import fingerprint
from dataprovider.names import percent_encoded

FORMAT = 3

_DEPOSIT = r"(?:^|/)(\d{4}/\d\d/\d\d/\d{6}-[0-9a-f]{12})/"
_LIKE_A_DEPOSIT = re.compile(r"(?<![^/])\d{6}-[0-9a-f]{12}(?=/)")
# This finds the last deposit in a key, because a store path may also look like a deposit.
_IN_DEPOSIT = re.compile(f".*{_DEPOSIT}[^/]+/.", re.DOTALL)
_RECORD = re.compile(_DEPOSIT + r"aips/[0-9a-f-]{36}-V\d+\.json\Z")
_DELETION = re.compile(r"deleted/(?:[0-9a-f]{2}/)?[0-9a-f-]{36}-V\d+\.deleted\Z")
_VERSION = re.compile(r"([0-9a-f-]{36})-V(\d{1,9})\.\w+\Z")
# These characters are percent-encoded on S3, where object names are UTF-8 and are listed in XML.
# The percent sign is encoded too, so that the encoding can be reversed.
_UNSAFE = re.compile("[%\x00-\x1f\x7f\udc80-\udcff\ufffe\uffff]")


def file_key(folder: str, deposit: str, path: str, namesakes: int) -> str:
    """Returns the key for a file, given how many others in the deposit have the same path.

    Files keep their own paths, so those with the same path go into `files-2`, `files-3` and so on.
    """
    # A product may contain a copy of a storage. A folder that is named like a deposit gets a `~`,
    # so that the records in it are not mistaken for ours.
    if "/" in path:
        path = _LIKE_A_DEPOSIT.sub(r"\g<0>~", path)
    return f"{folder}{deposit}/files{f'-{namesakes + 1}' if namesakes else ''}/{path}"


def record_key(folder: str, deposit: str, uuid: str, version: int) -> str:
    return f"{folder}{deposit}/aips/{uuid}-V{version}.json"


def deletion_key(uuid: str, version: int, in_format: int) -> str:
    folder = f"{uuid[:2]}/" if in_format > 1 else ""
    return f"deleted/{folder}{uuid}-V{version}.deleted"


def replica_key(folder: str, original: "Place") -> str:
    """Returns the key for a copy that `replicate` makes, in the same deposit as the original.

    The key is the same at each try, and no other file can get it.
    """
    deposit, own_folder = deposit_of(original.key), folder_of(original.key)
    files, _, path = original.key[len(f"{own_folder}{deposit}/") :].partition("/")
    mark = fingerprint(f"{original.storage}/{own_folder}{files}")[:8]
    return f"{folder}{deposit}/files-{mark}/{path}"


def history_key(token: str) -> str:
    return f"history/{token}.history"


def is_history(key: str) -> bool:
    return key.startswith("history/") and key.endswith(".history") and not deposit_of(key)


def object_name(key: str) -> str:
    """Returns the name of a key's object on S3, without the storage's prefix."""
    return _UNSAFE.sub(lambda found: percent_encoded(found[0]), key)


def is_record(key: str) -> bool:
    return bool(_RECORD.search(key))


def is_deletion(key: str) -> bool:
    return bool(_DELETION.match(key))


def version_of(key: str) -> tuple[str, int] | None:
    """Returns the UUID and version number in the key of a record or a deletion, or None."""
    return (found[1], int(found[2])) if (found := _VERSION.search(key)) else None


def deposit_of(key: str) -> str | None:
    return found[1] if (found := _IN_DEPOSIT.match(key)) else None


def folder_of(key: str) -> str:
    """Returns the store path that comes before the deposit in a key, or "" if there is none."""
    return key[: found.start(1)] if (found := _IN_DEPOSIT.match(key)) else ""


class Place(NamedTuple):
    storage: str
    key: str
