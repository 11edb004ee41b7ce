"""The model of a chain's `expect` setting.

It cuts time into periods, each of which should have a product. All dates are in UTC, and a "moment"
is a number of seconds since the epoch.
"""

import math
import re
import time
from dataclasses import dataclass
from datetime import UTC
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from dataprovider.clock import DAY
from dataprovider.config.schedule import Interval, Schedule, parse_schedule
from dataprovider.formats import dates
from dataprovider.formats.options import Duration, Options

_A_MONDAY = 4 * DAY  # This is 5 January 1970, the first Monday after the epoch.
_Moment = Annotated[float, BeforeValidator(lambda value: dates.parse(str(value), UTC))]


def _last_moment(value: object) -> float:
    """Parses `until`. A date with no time stands for the end of that day."""
    is_a_day = re.fullmatch(r"\d{4}-\d\d-\d\d", str(value))
    return dates.parse(str(value), UTC) + (DAY - 0.001 if is_a_day else 0)


def _every(text: object) -> Schedule:
    if re.fullmatch(r"\d+ ?(M|mo|months?|y|years?)", str(text)):
        raise ValueError('write "0 0 1 * *" for months, "0 0 1 1 *" for years, or 1m for minutes.')
    return parse_schedule(str(text), UTC, time.time())


@dataclass(frozen=True)
class Periods:
    every: Schedule
    # Periods of a fixed length are aligned so that one of them starts at this moment.
    anchor: float

    def start_of(self, moment: float) -> float:
        """Returns the start of the period that contains the moment."""
        if isinstance(self.every, Interval):
            length = self.every.seconds
            return self.anchor + math.floor((moment - self.anchor) / length) * length
        # A cron schedule can only be searched forwards. So go back until a tick at or before the
        # moment is found, and then step forwards to the last such tick.
        back = 60.0
        while (start := self.every.after(moment - back)) > moment:
            back *= 4
        while (following := self.every.after(start)) <= moment:
            start = following
        return start

    def end_of(self, moment: float) -> float:
        if isinstance(self.every, Interval):
            return self.start_of(moment) + self.every.seconds
        return self.every.after(moment)

    def first_from(self, moment: float) -> float:
        """Returns the start of the first period that begins at or after the moment."""
        return moment if self.start_of(moment) == moment else self.end_of(moment)


class Expectation(Options):
    every: Annotated[Schedule, PlainValidator(_every)]
    within: Duration = 0
    since: _Moment | None = None
    until: Annotated[float, BeforeValidator(_last_moment)] | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"every": value}

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.since is not None and self.until is not None and self.until <= self.since:
            raise ValueError("`until` must come after `since`.")
        if isinstance(self.every, Interval) and self.every.seconds < 1:
            raise ValueError("`every` must be at least 1s.")
        return self

    @property
    def periods(self) -> Periods:
        """Returns the periods, aligned on `since`. Without it, whole weeks start on a Monday."""
        is_weekly = isinstance(self.every, Interval) and self.every.seconds % (7 * DAY) == 0
        return Periods(self.every, _A_MONDAY * is_weekly if self.since is None else self.since)

    def due_until(self, now: float) -> float:
        """Returns the end of the last period whose product should have arrived by `now`."""
        end = self.periods.start_of(now - self.within)
        return end if self.until is None else min(end, self.periods.end_of(self.until))
