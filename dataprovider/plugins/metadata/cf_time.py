"""The time axis of a file that follows the CF conventions."""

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
    first: float
    last: float
    step: float  # the usual one, or 0 for a lone time
    has_bounds: bool


def axis_among(every: list[Variable]) -> TimeAxis | None:
    """Over all the variables that are most surely the time of the data."""
    ranks = {it: _rank(it) for it in coordinates_among(every) if _UNITS.fullmatch(it.text("units"))}
    for rank in sorted(filter(None, set(ranks.values())), reverse=True):
        own = [_finest(it, ranks) for it in ranks if ranks[it] == rank]
        if found := [axis for it in own if (axis := _axis(it, every))]:
            first, last = min(it.first for it in found), max(it.last for it in found)
            return TimeAxis(first, last, max(it.step for it in found), found[0].has_bounds)
    return None


def unread(every: list[Variable]) -> str | None:
    """For a file that gave no axis: the one that it seems to have."""
    named = (
        it for it in coordinates_among(every) if it.name.lower() == "time" or it.text("axis") == "T"
    )
    return next((f'{it.name}, in "{it.text("units")[:60]}"' for it in named), None)


def _finest(variable: Variable, others: Iterable[Variable]) -> Variable:
    """A lone time may be only a reference, beside one for each scan line."""
    is_lone = variable.size == 1 and variable.dimensions and not variable.text("bounds")
    finer = (
        it
        for it in others
        if is_lone
        and len(it.axes) == 1
        and it.dimensions[:1] == variable.dimensions
        and not it.text("standard_name")
    )
    return next(finer, variable)


def _rank(variable: Variable) -> int:
    standard_name = variable.text("standard_name")
    if standard_name not in ("", "time"):
        return 0  # such as when a forecast was made
    if standard_name or variable.text("axis").upper() == "T":
        return 3
    if variable.dimensions == (variable.name,):
        return 2
    return int(variable.name.lower() in ("time", "valid_time", "xtime", "t"))


def _axis(variable: Variable, every: list[Variable]) -> TimeAxis | None:
    bounds = bounds_of(variable, every)
    of_bounds = bounds and bounds.extremes()
    if not (ends := of_bounds or variable.extremes()):
        return None
    try:
        first, last = (_moment(it, variable) for it in ends)
    except (ValueError, OverflowError):
        return None  # in months, or in a year that no date has: a climatology's 0, an ice age's
    steps = variable.size - (0 if of_bounds else 1)
    return TimeAxis(first, last, 1.1 * (last - first) / steps if steps else 0, bool(of_bounds))


def _moment(value: float, variable: Variable) -> float:
    """A model's calendar is taken as it names its days. Its 30 February is our last of February."""
    unit, origin = _UNITS.findall(variable.text("units"))[0]
    if unit.lower().startswith("nanosecond"):
        unit, value = "microseconds", value / 1000
    if not (written := _ORIGIN.fullmatch(origin)):  # cftime would pass over what it does not know
        raise ValueError(origin)
    day_0, hour, rest, zone = written.groups("")
    origin = f"{day_0} {hour or 0}{rest or ':0'}"
    calendar = variable.text("calendar").lower() or "standard"
    at = library("cftime").num2date(value, f"{unit} since {origin}", calendar)
    day = min(at.day, monthrange(at.year, at.month)[1])
    moment = datetime(at.year, at.month, day, at.hour, at.minute, at.second, at.microsecond, UTC)
    return round(moment.timestamp() - _offset(zone), 3)


def _offset(zone: str) -> float:
    if not (found := re.fullmatch(r"([-+]?)(\d\d?):?(\d\d)?", zone)):
        return 0
    return float(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
