"""Whether a file's change time is set by this machine's kernel, and so is evidence."""

import os
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

_LOCAL = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "bcachefs", "f2fs", "jfs", "nilfs2"}
_LOCAL |= {"reiserfs", "ubifs", "tmpfs", "ramfs", "rootfs", "overlay"}
_REMEMBERED_FOR = 2  # seconds


def is_local(device: int) -> bool:
    """Not on NFS, SMB, FUSE or FAT, nor on a system that does not list its mounts."""
    others = _other_devices(int(time.monotonic() / _REMEMBERED_FOR))
    return others is not None and device not in others


def is_on_a_local_one(path: str) -> bool:
    with suppress(OSError):
        return is_local(os.stat(path).st_dev)
    return False


@lru_cache(maxsize=1)
def _other_devices(_: int) -> set[int] | None:
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().decode("latin-1").split("\n")[:-1]
    except OSError:
        return None
    mounts = ((it.split(" ")[2], it.partition(" - ")[2].partition(" ")[0]) for it in lines)
    return {os.makedev(*map(int, it.split(":"))) for it, kind in mounts if kind not in _LOCAL}
