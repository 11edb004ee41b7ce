"""Tells whether a process of this machine has a file open, or mapped by mmap, for writing."""

import fcntl
import os
import signal
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dataprovider.content.checksums import RegularFile
from dataprovider.sources import file_systems

IS_OPEN = "waiting for the process that has {} open for writing to close it"

# This caches the last search of /proc: when the result expires, and the files that it found.
_last_look: tuple[float, set[tuple[int, int]]] = (0.0, set())


def has_a_writer(path: str) -> bool:
    """Opens a file, and tells whether it `is_being_written`. It is False if that fails."""
    try:
        with RegularFile(path) as opened:
            return is_being_written(opened)
    except OSError:
        return False


def is_being_written(file: RegularFile) -> bool:
    """Returns whether some process is known to have the file open or mapped for writing.

    Linux refuses a read lease on such a file, which makes a quick test. But only the file's owner,
    or root, may ask for a lease. Otherwise, and on a file system that is not local, this searches
    /proc.
    """
    if sys.platform != "linux":
        return False
    try:
        if file_systems.is_local(file.status.st_dev):
            # If a writer opens the file during the lease, the kernel sends us a signal. The
            # default, SIGIO, would kill this process, whereas SIGURG is ignored.
            fcntl.fcntl(file.descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file.descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            # The lease ends at once, since it would hold up a writer while the file is read.
            fcntl.fcntl(file.descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return False
    except BlockingIOError:
        return True
    except OSError:
        pass
    return (file.status.st_dev, file.status.st_ino) in _written_by_visible_processes()


def _written_by_visible_processes() -> set[tuple[int, int]]:
    """Returns the device and inode of each file that a process visible in /proc is writing.

    The search is slow, so its result is cached for ten times as long as the search took.
    """
    global _last_look
    if (began := time.monotonic()) >= _last_look[0]:
        found = {
            file for pid in filter(str.isdecimal, os.listdir("/proc")) for file in _written_by(pid)
        }
        _last_look = began + 11 * (time.monotonic() - began), found
    return _last_look[1]


def _written_by(pid: str) -> Iterator[tuple[int, int]]:
    """Yields the device and inode of each file that a process has open or mapped for writing."""
    with suppress(OSError):
        for link in [entry.path for entry in os.scandir(f"/proc/{pid}/fd")]:
            with suppress(OSError):
                if os.lstat(link).st_mode & stat.S_IWUSR and os.readlink(link).startswith("/"):
                    status = os.stat(link)
                    yield status.st_dev, status.st_ino
        for line in Path(f"/proc/{pid}/maps").read_bytes().split(b"\n")[:-1]:
            _, mode, _, device, inode = line.split()[:5]
            if mode[1:2] == b"w" and mode.endswith(b"s"):
                yield os.makedev(*(int(part, 16) for part in device.split(b":"))), int(inode)
