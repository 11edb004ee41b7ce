"""When a chain runs: at an interval, or on a cron expression."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, tzinfo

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


@dataclass(frozen=True)
class Interval:
    """Its ticks are counted from the epoch, so that all processes agree on them."""

    text: str
    seconds: float

    def after(self, moment: float) -> float:
        tick = (math.floor(moment / self.seconds) + 1) * self.seconds
        return tick if tick > moment else tick + self.seconds


@dataclass(frozen=True)
class Cron:
    """Five fields are classic cron. Six are Spring's: seconds first, and both day fields hold."""

    text: str
    zone: tzinfo

    def after(self, moment: float) -> float:
        fields = _MACROS.get(self.text.lower(), self.text).replace("?", "*").split()
        start = datetime.fromtimestamp(moment - 60, self.zone)
        # cronsim handles clock changes only with five fields, so seconds are added here.
        minutes = CronSim(" ".join(fields[-5:]), start)
        seconds = [0]
        if len(fields) == 6:
            minutes.day_and = True
            seconds = sorted(CronSim(f"{fields[0]} * * * * *", start).seconds)
        ticks = (minute.timestamp() + second for minute in minutes for second in seconds)
        if (tick := next((tick for tick in ticks if tick > moment), None)) is None:
            raise CronSimError("no such date")
        return tick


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
        is_supported = not re.search(r"(?i)L-\d|\dW", text)
        fault = (
            f"can never fire: {str(error).lower()}"
            if is_supported
            else "uses L-n or nW, which are not supported"
        )
        raise ValueError(f'"{text}" {fault}.') from None
    return Cron(text, zone)
