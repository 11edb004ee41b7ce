"""Schedules, which say when a chain runs: at an interval, or on a cron expression.

A "tick" is a time at which a schedule fires. `after` returns the first tick that is later than a
given moment. Both are in seconds since the epoch.
"""

import calendar
import math
import re
from dataclasses import dataclass
from datetime import date, datetime, tzinfo

from cronsim import CronSim, CronSimError

from dataprovider import clock

_MACROS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_WEEK = ("MON", "TUE", "WED", "THU", "FRI", "SAT")
_FROM_THE_END = re.compile(r"(?<![^,])L-([1-9]|[12]\d|30)(?![^,])")
_NEAREST_WEEKDAY = re.compile(r"(?<![^,])([1-9]|[12]\d|3[01])W(?![^,])")


@dataclass(frozen=True)
class Interval:
    """A fixed interval. Ticks are counted from the epoch, so that all processes agree on them."""

    text: str
    seconds: float

    def after(self, moment: float) -> float:
        tick = (math.floor(moment / self.seconds) + 1) * self.seconds
        return tick if tick > moment else tick + self.seconds


@dataclass(frozen=True)
class Cron:
    """A cron expression.

    Five fields are classic cron. Six are the dialect of Java's Spring: the seconds come first, and
    a day must match both the day of the month and the day of the week.
    """

    text: str
    zone: tzinfo

    def after(self, moment: float) -> float:
        fields = _MACROS.get(self.text.lower(), self.text).replace("?", "*").split()
        # Start a minute early, because the current minute may still have ticks to come.
        start = datetime.fromtimestamp(moment - 60, self.zone)
        # cronsim handles clock changes only with five fields, so seconds are added here.
        minutes = (
            _SpringSim(fields, start) if len(fields) == 6 else CronSim(" ".join(fields), start)
        )
        seconds = [0]
        if len(fields) == 6:
            seconds = sorted(CronSim(f"{fields[0]} * * * * *", start).seconds)
        ticks = (minute.timestamp() + second for minute in minutes for second in seconds)
        if (tick := next((tick for tick in ticks if tick > moment), None)) is None:
            raise CronSimError("no such date")
        return tick


class _SpringSim(CronSim):
    """Iterates over the minutes that match a cron expression in Spring's dialect.

    Spring's week runs from Monday, 1, to Sunday, 7. It also has two more forms for the day of the
    month: `L-n` is n days before the last day, and `nW` is the weekday nearest to day n.
    """

    def __init__(self, fields: list[str], start: datetime) -> None:
        _, minute, hour, days, month, weekdays = map(str.upper, fields)
        weekdays = re.sub(r"(?<![^,])(SUN|7)-", "0-", weekdays).replace("SUN", "7")
        for number, name in enumerate(_WEEK, start=1):
            weekdays = weekdays.replace(name, str(number))
        self._from_the_end = set(map(int, _FROM_THE_END.findall(days)))
        self._near = set(map(int, _NEAREST_WEEKDAY.findall(days)))
        plain = [
            day
            for day in days.split(",")
            if not (_FROM_THE_END.match(day) or _NEAREST_WEEKDAY.match(day))
        ]
        # cronsim is given only the days that it understands, and `match_dom` matches the others. If
        # there are none, "1" fills the field and is dropped after parsing.
        own = [minute, hour, ",".join(plain or ["1"]), month, weekdays.replace("*/", "1-7/")]
        super().__init__(" ".join(own), start)
        self.day_and, self.days = True, self.days if plain else set()

    def match_dom(self, d: date) -> bool:
        # For `nW`, a Friday also stands for the Saturday after it, and a Monday for the Sunday
        # before it. Monday the 3rd stands for Saturday the 1st too, as `1W` stays in its month.
        stands_for = {d.day}
        if d.weekday() == calendar.FRIDAY:
            stands_for.add(d.day + 1)
        elif d.weekday() == calendar.MONDAY:
            stands_for |= {d.day - 1, 1} if d.day == 3 else {d.day - 1}
        return (
            super().match_dom(d)
            or calendar.monthrange(d.year, d.month)[1] - d.day in self._from_the_end
            or (d.weekday() < calendar.SATURDAY and not self._near.isdisjoint(stands_for))
        )


Schedule = Interval | Cron


def parse_schedule(text: str, zone: tzinfo, now: float) -> Schedule:
    text = text.strip()
    if text.lower() not in _MACROS and len(text.split()) < 5 and "*" not in text:
        if (seconds := clock.parse_duration(text)) < 0.1:
            raise ValueError("must be at least 100ms.")
        return Interval(text, seconds)
    if text.lower() not in _MACROS and len(text.split()) not in (5, 6):
        raise ValueError(f'"{text}" is not a cron expression: it needs five or six fields.')
    try:
        Cron(text, zone).after(now)
    except CronSimError as error:
        is_supported = len(text.split()) == 6 or not re.search(r"(?i)L-\d|\dW", text)
        fault = (
            f"can never fire: {str(error).lower()}"
            if is_supported
            else "uses L-n or nW, which are not supported with five fields"
        )
        raise ValueError(f'"{text}" {fault}.') from None
    return Cron(text, zone)
