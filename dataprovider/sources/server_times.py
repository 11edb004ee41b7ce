"""Compares the modification times that a server has given for one file. It does no I/O.

A server may round a time or change its time zone, although the file has not changed.
"""

from dataprovider.clock import DAY, NANOSECONDS

HOUR = 3600
# A time zone is at most 14 hours from UTC, and two zones are at most 26 hours apart.
_WIDEST_ZONE, _WIDEST_SHIFT = 14 * HOUR, 26 * HOUR
# Listings in the style of `ls` give only the day for a file that is about six months old.
_DAYS_ONLY_AFTER = 150 * DAY


def is_same(old_ns: int, new_ns: int, now: float) -> bool:
    """Returns whether two times are the same, if either may be truncated to a minute or a day."""
    coarse, fine = sorted((old_ns // NANOSECONDS, new_ns // NANOSECONDS))
    # If a recent file has a later time than before, it may really have been written again.
    is_cut_now = new_ns <= old_ns or fine < now - 2 * DAY
    if coarse == fine or (is_cut_now and coarse in (fine - fine % 60, fine - fine % DAY)):
        return True
    # An old file may be listed with its day alone, and that day is in the server's time zone.
    days = [moment for moment in (coarse, fine) if moment % DAY == 0]
    is_old = fine < now - _DAYS_ONLY_AFTER
    return (
        is_old
        and len(days) == 1
        and -_WIDEST_ZONE <= coarse + fine - 2 * days[0] < DAY + _WIDEST_ZONE
    )


def shift_of(old_ns: int, new_ns: int) -> int | None:
    """Returns the seconds by which a time has shifted, if a new time zone could explain that.

    Such a shift is a whole number of hours. Returns None for any other shift, and for no shift.
    """
    old, new = old_ns // NANOSECONDS, new_ns // NANOSECONDS
    shift = new - (old if new % 60 else old - old % 60)
    return shift if shift % HOUR == 0 and 0 < abs(shift) <= _WIDEST_SHIFT else None


def may_be_rewritten(old_ns: int, new_ns: int, newest_ns: int, seen_at: float, now: float) -> bool:
    """Returns whether a file's new time could come from a real write, such as an hourly job's.

    Such a write would otherwise look like a change of time zone. `newest_ns` is the latest old time
    among the files that are compared together, and `seen_at` is when the file was first seen with
    its old time.
    """
    old, new, slack = old_ns / NANOSECONDS, new_ns / NANOSECONDS, 300
    has_had_the_time = 0 < new - old <= now - min(old, seen_at) + slack
    return has_had_the_time and new > max(now - 3 * DAY, newest_ns / NANOSECONDS - slack)
