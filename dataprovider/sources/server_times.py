"""Whether two times that a server has given for a file are the same time. No I/O."""

from dataprovider.clock import DAY, NANOSECONDS

HOUR = 3600
_WIDEST_ZONE, _WIDEST_SHIFT = 14 * HOUR, 26 * HOUR
_DAYS_ONLY_AFTER = 150 * DAY  # `ls` and its like give no hour for a file of six months


def is_same(old_ns: int, new_ns: int, now: float) -> bool:
    """Either may have been cut to the minute, or to the day."""
    coarse, fine = sorted((old_ns // NANOSECONDS, new_ns // NANOSECONDS))
    is_cut_now = new_ns <= old_ns or fine < now - 2 * DAY  # else it may have been written again
    if coarse == fine or (is_cut_now and coarse in (fine - fine % 60, fine - fine % DAY)):
        return True
    days = [it for it in (coarse, fine) if it % DAY == 0]
    is_old = fine < now - _DAYS_ONLY_AFTER
    return (
        is_old
        and len(days) == 1
        and -_WIDEST_ZONE <= coarse + fine - 2 * days[0] < DAY + _WIDEST_ZONE
    )


def shift_of(old_ns: int, new_ns: int) -> int | None:
    """In seconds, if it is a whole number of hours that a change of zone could explain."""
    old, new = old_ns // NANOSECONDS, new_ns // NANOSECONDS
    shift = new - (old if new % 60 else old - old % 60)
    return shift if shift % HOUR == 0 and 0 < abs(shift) <= _WIDEST_SHIFT else None


def may_be_rewritten(old_ns: int, new_ns: int, newest_ns: int, seen_at: float, now: float) -> bool:
    """As by a job that runs every hour. `newest_ns` is the latest of the old times around it."""
    old, new, slack = old_ns / NANOSECONDS, new_ns / NANOSECONDS, 300
    has_had_the_time = 0 < new - old <= now - min(old, seen_at) + slack
    return has_had_the_time and new > max(now - 3 * DAY, newest_ns / NANOSECONDS - slack)
