"""Getting files and their directory entries onto the disk."""

import ctypes
import errno
import fcntl
import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from dataprovider import batches

# With fewer files, flushing each is quick, and does not wait for what others have written.
_MANY = 32
# File systems on which syncfs is known to be as good as an fsync of every file.
_SYNCFS_HOLDS = {"ext4", "ext3", "xfs", "btrfs", "tmpfs"}

_libc = ctypes.CDLL(None, use_errno=True)


def flush(root: str, keys: Collection[str], witness: int | None = None) -> None:
    """`witness` is a descriptor of the root, opened before the keys were written.

    syncfs reports a write error only to descriptors that were open before anyone else saw it.
    """
    if witness is not None and len(keys) >= _MANY and _syncfs_suffices(root, keys):
        if _libc.syncfs(witness):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), root)
        return
    paths = [f"{root}/{key}" for key in keys]
    batches.for_each(paths, _fsync, is_slow=lambda _: len(paths) > 2)
    folders = {folder for key in keys for folder in Path(key).parents}
    for folder in sorted(folders, reverse=True):  # the root last
        _fsync_folder(f"{root}/{folder}", through_the_drive=not folder.name)


def flush_parents(folder: str) -> None:
    for parent in Path(folder).parents:
        with suppress(OSError):  # one that we may not open is not one that we made
            _fsync(str(parent))


def start_writing_out(descriptor: int) -> None:
    """Starts the disk on a large file while it is still being copied, and frees its cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _syncfs_suffices(root: str, keys: Collection[str]) -> bool:
    device = os.stat(root).st_dev
    folders = {key.rpartition("/")[0] for key in keys}
    if not _syncfs_reports_errors() or any(
        os.stat(f"{root}/{folder}").st_dev != device for folder in folders
    ):
        return False
    with suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for mount in mounts:
            if mount.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return mount.partition(" - ")[2].split()[0] in _SYNCFS_HOLDS
    return False


def _syncfs_reports_errors() -> bool:
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return hasattr(_libc, "syncfs") and version >= (5, 8)


def _fsync_folder(path: str, through_the_drive: bool) -> None:
    try:
        _fsync(path, through_the_drive)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EBADF):  # this file system flushes no folders
            raise


def _fsync(path: str, through_the_drive: bool = False) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if through_the_drive and hasattr(fcntl, "F_FULLFSYNC"):  # macOS' fsync stops at its cache
            with suppress(OSError):  # not every file system there knows it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
