"""The markers and checksum files beside a file, and whether each has been written anew."""

import os
from collections.abc import Iterator
from contextlib import suppress
from stat import S_ISREG

from dataprovider.names import spellings


def beside(location: str, endings: list[str]) -> Iterator[tuple[str, os.stat_result]]:
    """`data.bin.md5`, then `data.md5`."""
    folder, name = os.path.split(location)
    stems = (it for stem in (name, os.path.splitext(name)[0]) for it in spellings(stem))
    for stem in dict.fromkeys(stems):
        for ending in endings:
            with suppress(OSError):
                if S_ISREG((status := os.stat(path := f"{folder}/{stem}{ending}")).st_mode):
                    yield path, status


def stamp_of(status: os.stat_result) -> str:
    content = f"{status.st_ino},{status.st_size},{status.st_mtime_ns}"
    rights = f"{status.st_mode},{status.st_uid},{status.st_gid},{status.st_nlink}"
    return f"{content}:{rights}:{status.st_ctime_ns}"


def is_among(status: os.stat_result, spent: str, file_ctime_ns: int) -> bool:
    """A change time alone may be `chmod`'s. It counts if the rights are as they were, and if it
    follows the file's: a sender may give each marker the same modification time.
    """
    content, rights, changed = stamp_of(status).split(":")
    is_ahead = status.st_ctime_ns < file_ctime_ns
    return any(
        was[0] == content and (is_ahead or was[1] != rights or was[2] == changed)
        for was in (stamp.split(":") for stamp in spent.split())
    )
