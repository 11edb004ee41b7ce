"""Tells whether a file is on a local file system.

Only there is its change time set by this machine's kernel, and so can be trusted.
"""

import os
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

_LOCAL = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "bcachefs", "f2fs", "jfs", "nilfs2"}
_LOCAL |= {"reiserfs", "ubifs", "tmpfs", "ramfs", "rootfs", "overlay"}
_REMEMBERED_FOR = 2  # The list of mounts is cached for this many seconds.


def is_local(device: int) -> bool:
    """Returns whether a device holds a local file system whose change times can be trusted.

    Returns False for NFS, SMB, FUSE and FAT, and on a system that does not list its mounts.
    """
    others = _other_devices(int(time.monotonic() / _REMEMBERED_FOR))
    return others is not None and device not in others


def is_on_a_local_one(path: str) -> bool:
    with suppress(OSError):
        return is_local(os.stat(path).st_dev)
    return False


@lru_cache(maxsize=1)
def _other_devices(_: int) -> set[int] | None:
    """Returns the mounted devices that are not local, or None if the mounts cannot be listed.

    The argument is only the key of the cache: a new value makes this read the mounts again.
    """
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().decode("latin-1").split("\n")[:-1]
    except OSError:
        return None
    mounts = ((line.split(" ")[2], line.partition(" - ")[2].partition(" ")[0]) for line in lines)
    return {
        os.makedev(*map(int, device.split(":"))) for device, kind in mounts if kind not in _LOCAL
    }
