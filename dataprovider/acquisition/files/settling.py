"""When a file has stopped changing, and may be read."""

from dataprovider.acquisition.files import file_systems
from dataprovider.clock import NANOSECONDS
from dataprovider.names import is_remote
from dataprovider.plugins.arguments import File

# Two writes within one tick of the file system's clock leave the same times behind.
_TICK, _COARSE_TICK = 0.02, 2.0


def settled_at(file: File, first_seen: float, settle: float) -> float:
    """When the file will have been unchanged for `settle`.

    A sender can set the modification time, so the change time is the evidence. Where that is ahead
    of this machine's clock, or is not this machine's doing, the wait counts from when the file was
    first seen as it now is.
    """
    if is_remote(file.location):  # its time is in seconds, and can only make the wait longer
        is_fresh = abs(file.mtime_ns / NANOSECONDS - first_seen) < _COARSE_TICK
        return first_seen + max(settle, 1.0 if is_fresh else _TICK)
    tick = _TICK if file.ctime_ns % NANOSECONDS else _COARSE_TICK
    is_evidence = file_systems.is_on_a_local_one(file.location)
    changed = min(file.ctime_ns / NANOSECONDS, first_seen) if is_evidence else first_seen
    return changed + max(settle, tick)
