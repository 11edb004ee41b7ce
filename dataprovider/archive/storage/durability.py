"""Flushes files and their directory entries to the disk, so that they survive a power cut."""

import ctypes
import errno
import fcntl
import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from dataprovider import batches

# From this many files, one syncfs is used. With fewer, an fsync of each is quick, and does not wait
# for data that other programs have written.
_MANY = 32
# On these file systems, syncfs is known to be as good as an fsync of every file.
_SYNCFS_HOLDS = {"ext4", "ext3", "xfs", "btrfs", "tmpfs"}

_libc = ctypes.CDLL(None, use_errno=True)


def flush(root: str, keys: Collection[str], witness: int | None = None) -> None:
    """Flushes the files at these keys, and their folders up to the root.

    `witness` is a descriptor of the root, opened before the files were written. syncfs is used only
    if there is one, because it reports a write error only to descriptors that were open before
    anyone else saw that error.
    """
    if witness is not None and len(keys) >= _MANY and _syncfs_suffices(root, keys):
        if _libc.syncfs(witness):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), root)
        return
    paths = [f"{root}/{key}" for key in keys]
    batches.for_each(paths, _fsync, is_slow=lambda _: len(paths) > 2)
    folders = {folder for key in keys for folder in Path(key).parents}
    for folder in sorted(folders, reverse=True):  # The root comes last.
        _fsync_folder(f"{root}/{folder}", through_the_drive=not folder.name)


def flush_parents(folder: str) -> None:
    for parent in Path(folder).parents:
        with suppress(OSError):  # If we may not open a folder, we did not make it.
            _fsync(str(parent))


def start_writing_out(descriptor: int) -> None:
    """Asks the kernel to write out a large file that is still being copied, and free its cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _syncfs_suffices(root: str, keys: Collection[str]) -> bool:
    """Returns True if one syncfs of the root is as safe as an fsync of each of these keys."""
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
        # These two errors mean only that the file system cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.EBADF):
            raise


def _fsync(path: str, through_the_drive: bool = False) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        # On macOS, fsync leaves the data in the drive's own cache.
        if through_the_drive and hasattr(fcntl, "F_FULLFSYNC"):
            with suppress(OSError):  # Not every file system on macOS supports this.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
