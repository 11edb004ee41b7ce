"""The markers and checksum files beside a file, and whether each has been written anew."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_IFREG, S_ISREG

from dataprovider.clock import NANOSECONDS
from dataprovider.names import spellings
from dataprovider.own_files import is_spooled


def beside(location: str, endings: list[str]) -> Iterator[tuple[str, os.stat_result]]:
    """`data.bin.md5`, then `data.md5`."""
    for path in possible(location, endings):
        with suppress(OSError):
            if S_ISREG((status := status_of(path)).st_mode):
                yield path, status


def possible(location: str, endings: list[str]) -> list[str]:
    folder, _, name = location.rpartition("/")
    stems = (it for stem in (name, os.path.splitext(name)[0]) for it in spellings(stem))
    return [f"{folder}/{stem}{ending}" for stem in dict.fromkeys(stems) for ending in endings]


def status_of(path: str | Path) -> os.stat_result:
    status = os.stat(path)
    return as_on_a_server(status.st_size, status.st_mtime_ns) if is_spooled(str(path)) else status


def as_on_a_server(size: int, mtime_ns: int) -> os.stat_result:
    """All that is known of one there. Its copy is made anew for each look."""
    seconds = mtime_ns // NANOSECONDS
    times = {"st_mtime_ns": mtime_ns, "st_ctime_ns": mtime_ns, "st_ctime": float(seconds)}
    return os.stat_result((S_IFREG, 0, 0, 0, 0, 0, size, seconds, seconds, seconds), times)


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
