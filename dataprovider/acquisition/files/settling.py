"""When a file has stopped changing, and may be read."""

from dataprovider.acquisition.files.entry import Entry
from dataprovider.clock import NANOSECONDS
from dataprovider.plugins.arguments import File

# Two writes within one tick of the file system's clock leave the same times behind.
_TICK, _COARSE_TICK = 0.02, 2.0


def settled_at(file: File, entry: Entry | None, settle: float, now: float) -> float:
    """When the file will have been unchanged for `settle`.

    A sender can set the modification time, so the change time is the evidence. Where that is ahead
    of this machine's clock, the wait counts from when the file was first seen as it now is.
    """
    first_seen = min(entry.seen_at, now) if entry and entry.stamp == file.stamp else now
    tick = _TICK if file.ctime_ns % NANOSECONDS else _COARSE_TICK
    return min(file.ctime_ns / NANOSECONDS, first_seen) + max(settle, tick)
