"""The time axis of a file that follows the CF conventions."""

import re
from calendar import monthrange
from datetime import UTC, datetime
from typing import NamedTuple

from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.metadata.variables import Variable, bounds_of, coordinates_among

_UNITS = re.compile(r"(\w+)\s+since\s+(.+)", re.IGNORECASE)


class TimeAxis(NamedTuple):
    first: float
    last: float
    step: float  # the usual one, or 0 for a lone time
    has_bounds: bool


def axis_among(every: list[Variable]) -> TimeAxis | None:
    """Over all the variables that are most surely the time of the data."""
    ranks = {it: _rank(it) for it in coordinates_among(every) if _UNITS.fullmatch(it.text("units"))}
    for rank in sorted(filter(None, set(ranks.values())), reverse=True):
        if found := [axis for it in ranks if ranks[it] == rank and (axis := _axis(it, every))]:
            first, last = min(it.first for it in found), max(it.last for it in found)
            return TimeAxis(first, last, max(it.step for it in found), found[0].has_bounds)
    return None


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
    calendar = variable.text("calendar").lower() or "standard"
    at = library("cftime").num2date(value, f"{unit} since {origin}", calendar)
    day = min(at.day, monthrange(at.year, at.month)[1])
    moment = datetime(at.year, at.month, day, at.hour, at.minute, at.second, at.microsecond, UTC)
    return round(moment.timestamp(), 3)
