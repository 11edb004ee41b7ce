"""Finds the time axis of a file that follows the CF (Climate and Forecast) conventions."""

import re
from calendar import monthrange
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.metadata.variables import Variable, bounds_of, coordinates_among

_UNITS = re.compile(r"(\w+)\s+since\s+(.+)", re.IGNORECASE)
_ORIGIN = re.compile(
    r"(-?\d{1,4}-\d\d?-\d\d?)(?:[ T]+(\d\d?)(:\d\d?(?::\d\d?(?:\.\d*)?)?)?)?"
    r"\s*(?:Z|UTC|GMT|((?:[-+]|(?<= ))\d\d?(?::?\d\d)?))?"
)


class TimeAxis(NamedTuple):
    """The extent of a time axis. `first` and `last` are Unix times."""

    first: float
    last: float
    # This is the mean step in seconds plus 10%, or 0 for a single time with no bounds.
    step: float
    has_bounds: bool


def axis_among(every: list[Variable]) -> TimeAxis | None:
    """Returns the extent of the data's time, or None if no variable gives a readable time.

    It covers all the variables that rank highest as the time of the data. A lower rank is used only
    if none of those can be read.
    """
    ranks = {
        variable: _rank(variable)
        for variable in coordinates_among(every)
        if _UNITS.fullmatch(variable.text("units"))
    }
    for rank in sorted(filter(None, set(ranks.values())), reverse=True):
        own = [_finest(variable, ranks) for variable in ranks if ranks[variable] == rank]
        if found := [axis for variable in own if (axis := _axis(variable, every))]:
            first, last = min(axis.first for axis in found), max(axis.last for axis in found)
            return TimeAxis(first, last, max(axis.step for axis in found), found[0].has_bounds)
    return None


def unread(every: list[Variable]) -> str | None:
    """Returns the name and units of a variable that looks like a time axis, or None.

    This is for the note about a file in which `axis_among` found no time.
    """
    named = (
        variable
        for variable in coordinates_among(every)
        if variable.name.lower() == "time" or variable.text("axis") == "T"
    )
    return next(
        (f'{variable.name}, in "{variable.text("units")[:60]}"' for variable in named), None
    )


def _finest(variable: Variable, others: Iterable[Variable]) -> Variable:
    """Returns a more detailed time variable to use instead of `variable`, or else `variable`.

    A single time may be only a reference, while another variable has a time for each scan line.
    """
    is_lone = variable.size == 1 and variable.dimensions and not variable.text("bounds")
    finer = (
        other
        for other in others
        if is_lone
        and len(other.axes) == 1
        and other.dimensions[:1] == variable.dimensions
        and not other.text("standard_name")
    )
    return next(finer, variable)


def _rank(variable: Variable) -> int:
    """Returns how surely a variable is the time of the data, from 0 (it is not) to 3."""
    standard_name = variable.text("standard_name")
    if standard_name not in ("", "time"):
        return 0  # It is some other time, such as when a forecast was made.
    if standard_name or variable.text("axis").upper() == "T":
        return 3
    if variable.dimensions == (variable.name,):
        return 2
    return int(variable.name.lower() in ("time", "valid_time", "xtime", "t"))


def _axis(variable: Variable, every: list[Variable]) -> TimeAxis | None:
    """Returns one variable's extent, from its bounds if it has any, or None if it is unreadable."""
    bounds = bounds_of(variable, every)
    of_bounds = bounds and bounds.extremes()
    if not (ends := of_bounds or variable.extremes()):
        return None
    try:
        first = _moment(ends[0], variable)
        last = first if ends[1] == ends[0] else _moment(ends[1], variable)
    except (ValueError, OverflowError):
        # The unit is months, or the year is out of range, such as year 0 in a climatology or a year
        # in an ice age.
        return None
    steps = variable.size - (0 if of_bounds else 1)
    return TimeAxis(first, last, 1.1 * (last - first) / steps if steps else 0, bool(of_bounds))


def _moment(value: float, variable: Variable) -> float:
    """Converts a value of a time variable to a Unix time.

    A date in a model's calendar is taken as the real date of the same name. A day that does not
    exist, such as 30 February, becomes the last day of its month.
    """
    unit, origin = _UNITS.findall(variable.text("units"))[0]
    if unit.lower().startswith("nanosecond"):
        unit, value = "microseconds", value / 1000
    # The origin is parsed here, because cftime silently ignores parts that it does not understand.
    if not (written := _ORIGIN.fullmatch(origin)):
        raise ValueError(origin)
    day_0, hour, rest, zone = written.groups("")
    origin = f"{day_0} {hour or 0}{rest or ':0'}"
    calendar = variable.text("calendar").lower() or "standard"
    at = library("cftime").num2date(value, f"{unit} since {origin}", calendar)
    day = min(at.day, monthrange(at.year, at.month)[1])
    moment = datetime(at.year, at.month, day, at.hour, at.minute, at.second, at.microsecond, UTC)
    return round(moment.timestamp() - _offset(zone), 3)


def _offset(zone: str) -> float:
    """Returns an offset from UTC, such as `-06:00`, in seconds. An empty text gives 0."""
    if not (found := re.fullmatch(r"([-+]?)(\d\d?):?(\d\d)?", zone)):
        return 0
    return float(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
