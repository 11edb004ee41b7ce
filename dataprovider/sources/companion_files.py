"""Finds the companions of a file, and tells a new companion from one that was used before.

A companion is a marker or a checksum file that a sender puts beside the file.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_IFREG, S_ISREG

from dataprovider.clock import NANOSECONDS
from dataprovider.names import spellings
from dataprovider.own_files import is_spooled


def beside(location: str, endings: list[str]) -> Iterator[tuple[str, os.stat_result]]:
    """Yields the path and status of each companion that exists, in the order of `possible`."""
    for path in possible(location, endings):
        with suppress(OSError):
            if S_ISREG((status := status_of(path)).st_mode):
                yield path, status


def possible(location: str, endings: list[str]) -> list[str]:
    """Returns the paths that a file's companions may have: `data.bin.md5`, then `data.md5`.

    Each name is given in every way in which Unicode can write its accents.
    """
    folder, _, name = location.rpartition("/")
    stems = (spelling for stem in (name, os.path.splitext(name)[0]) for spelling in spellings(stem))
    return [f"{folder}/{stem}{ending}" for stem in dict.fromkeys(stems) for ending in endings]


def status_of(path: str | Path) -> os.stat_result:
    """Returns a companion's status. For a download, it has only the facts from the server."""
    status = os.stat(path)
    return as_on_a_server(status.st_size, status.st_mtime_ns) if is_spooled(str(path)) else status


def as_on_a_server(size: int, mtime_ns: int) -> os.stat_result:
    """Returns a status with only a size and a time, which is all that a server tells of a file.

    A companion is downloaded anew for each look, so its copy's inode and change time mean nothing.
    """
    seconds = mtime_ns // NANOSECONDS
    times = {"st_mtime_ns": mtime_ns, "st_ctime_ns": mtime_ns, "st_ctime": float(seconds)}
    return os.stat_result((S_IFREG, 0, 0, 0, 0, 0, size, seconds, seconds, seconds), times)


def stamp_of(status: os.stat_result) -> str:
    """Returns a text that identifies one delivery of a companion, for `is_among` to compare."""
    content = f"{status.st_ino},{status.st_size},{status.st_mtime_ns}"
    rights = f"{status.st_mode},{status.st_uid},{status.st_gid},{status.st_nlink}"
    return f"{content}:{rights}:{status.st_ctime_ns}"


def is_among(status: os.stat_result, spent: str, file_ctime_ns: int) -> bool:
    """Returns whether a companion matches one of the stamps in `spent`, and so is not new.

    A sender may give each marker the same modification time, so a new change time alone can mean a
    new companion. But `chmod` also sets the change time. A new change time therefore counts only if
    the mode, owners and link count are as before, and if it is not earlier than `file_ctime_ns`,
    the change time of the file that the companion belongs to.
    """
    content, rights, changed = stamp_of(status).split(":")
    is_ahead = status.st_ctime_ns < file_ctime_ns
    return any(
        was[0] == content and (is_ahead or was[1] != rights or was[2] == changed)
        for was in (stamp.split(":") for stamp in spent.split())
    )
