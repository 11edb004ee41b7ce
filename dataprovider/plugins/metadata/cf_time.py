"""Finds the time axis of a file that follows the CF (Climate and Forecast) conventions."""

import math
import re
from calendar import monthrange
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy

from dataprovider import clock
from dataprovider.plugins.metadata import strays
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.metadata.variables import Range, Variable, bounds_of, coordinates_among

_UNITS = re.compile(r"(\w+)\s+since\s+(.+)", re.IGNORECASE)
_ORIGIN = re.compile(
    r"(-?\d{1,4}-\d\d?-\d\d?)(?:[ T]+(\d\d?)(:\d\d?(?::\d\d?(?:\.\d*)?)?)?)?"
    r"\s*(?:Z|UTC|GMT|((?:[-+]|(?<= ))\d\d?(?::?\d\d)?))?"
)
_SECONDS = {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "msec": 1e-3, "ms": 1e-3}
_SECONDS |= {"second": 1, "sec": 1, "s": 1, "minute": 60, "min": 60, "hour": 3600, "hr": 3600}
_SECONDS |= {"h": 3600, "day": clock.DAY, "d": clock.DAY}
_SECONDS |= {"month": 30.44 * clock.DAY, "year": 365.25 * clock.DAY}
_MONTHS = {"month": 1, "year": 12}  # These units follow the calendar, and have no fixed length.
_CALENDARS = {"": "standard", "360": "360_day", "365": "365_day", "366": "366_day"}
# A variable with such a name has each pixel's or line's offset from the file's one time.
_OFFSETS = re.compile(r"(\w+_)?(dtime|delta_time|time_offset)", re.IGNORECASE)


class TimeAxis(NamedTuple):
    """The extent of a time axis. `first` and `last` are Unix times."""

    first: float
    last: float
    # This is the mean step in seconds plus 10%, or 0 for a single time with no bounds.
    step: float
    has_bounds: bool
    notes: Sequence[str] = ()


def axis_among(every: list[Variable], claimed: Range | None) -> TimeAxis | None:
    """Returns the extent of the data's time, or None if no variable gives a readable time.

    It covers all the variables that rank highest as the time of the data. A lower rank is used only
    if none of those can be read. `claimed` is the period that the file's attributes give.
    """
    ranks = {
        variable: _rank(variable)
        for variable in coordinates_among(every)
        if _UNITS.fullmatch(variable.text("units"))
    }
    for rank in sorted(filter(None, set(ranks.values())), reverse=True):
        own = [_finest(variable, ranks) for variable in ranks if ranks[variable] == rank]
        if found := [axis for variable in own if (axis := _axis(variable, every, claimed))]:
            first, last = min(axis.first for axis in found), max(axis.last for axis in found)
            step, notes = (
                max(axis.step for axis in found),
                [it for own in found for it in own.notes],
            )
            return _with_offsets(TimeAxis(first, last, step, found[0].has_bounds, notes), every)
    return next(filter(None, map(_of_written_days, coordinates_among(every))), None)


def _with_offsets(axis: TimeAxis, every: list[Variable]) -> TimeAxis:
    """Widens a single time by the offsets of the pixels, if the file has any."""
    if axis.first != axis.last:
        return axis
    for variable in coordinates_among(every):
        if _OFFSETS.fullmatch(variable.name) and not _UNITS.fullmatch(variable.text("units")):
            if not (seconds := _SECONDS.get(_singular(variable.text("units")))):
                return axis._replace(notes=[f"the offsets in {variable.name} have no known unit"])
            if ends := _real_ends(variable, None)[0]:
                first, last = (round(axis.first + end * seconds, 3) for end in ends)
                return axis._replace(first=first, last=last)
    return axis


def _of_written_days(variable: Variable) -> TimeAxis | None:
    """Returns the extent of an axis whose numbers are dates, such as 20240301, or else None."""
    is_plain = variable.text("units").lower() in ("", "1", "yyyymmdd", "day as %y%m%d.%f")
    if not (
        variable.name.lower() in ("time", "date") and is_plain and (ends := variable.extremes())
    ):
        return None
    try:
        start, end = (clock.parse_date(f"{int(day):08}") for day in ends)
    except ValueError:
        return None
    if not 1800_00_00 < ends[0] <= ends[1] < 2400_00_00:
        return None
    return TimeAxis(start, end + clock.DAY, clock.DAY, has_bounds=True)


def unread(every: list[Variable]) -> str | None:
    """Returns the name and units of a variable that looks like a time axis, or None.

    This is for the note about a file in which `axis_among` found no time.
    """
    named = (
        variable
        for variable in coordinates_among(every)
        if variable.name.lower() in ("time", "date") or variable.text("axis") == "T"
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


def _axis(variable: Variable, every: list[Variable], claimed: Range | None) -> TimeAxis | None:
    """Returns one variable's extent, from its bounds if it has any, or None if it is unreadable."""
    bounds = bounds_of(variable, every)
    try:
        window = claimed and _in_units_of(variable, claimed)
        of_bounds, notes = _real_ends(bounds, window) if bounds else (None, [])
        ends, notes = (of_bounds, notes) if of_bounds else _real_ends(variable, window)
        if not ends:
            return None
        if _unit_of(variable) in _MONTHS and not of_bounds:
            # Such a value stands for the whole month or year that it falls in.
            length = len("2024-03" if _unit_of(variable) == "month" else "2024")
            start, end = (clock.iso(_moment(value, variable))[:length] for value in ends)
            first, last = clock.parse_period(start)[0], round(clock.parse_period(end)[1], 0)
        else:
            first = _moment(ends[0], variable)
            last = first if ends[1] == ends[0] else _moment(ends[1], variable)
    except (ValueError, OverflowError):
        # The year is out of range, such as year 0 in a climatology or a year in an ice age.
        return None
    steps = variable.size - (0 if of_bounds else 1)
    step = 1.1 * (last - first) / steps if steps else 0
    return TimeAxis(first, last, step, bool(of_bounds), notes)


def _real_ends(variable: Variable, claimed: Range | None) -> tuple[Range | None, list[str]]:
    """Returns a variable's extremes without its strays, and a note if it has any strays."""
    ends = every = variable.extremes()
    for trusted, find_limits in (
        (variable.valid_range, strays.limits_of_valid_times),
        (claimed, strays.limits_of_claimed_times),
    ):
        if ends and trusted and not trusted[0] <= ends[0] <= ends[1] <= trusted[1]:
            times = variable.sampled()
            times = numpy.append(times, [end for end in ends if end not in times])
            limits = find_limits(times[(times >= ends[0]) & (times <= ends[1])], trusted)
            ends = limits and variable.extremes(max(limits[0], ends[0]), min(limits[1], ends[1]))
    note = f"values of {variable.name} that lie far from the file's own range are not used"
    return ends, [note] * (ends != every)


def _in_units_of(variable: Variable, period: Range) -> Range | None:
    """Returns about which values of a variable a period has, or None if its unit is unknown."""
    values = variable.sampled()
    values = values[numpy.isfinite(values)]
    if not (values.size and (seconds := _SECONDS.get(_unit_of(variable)))):
        return None
    # A model's calendar drifts from the real one, so count from a value nearby.
    middle = float(numpy.sort(values)[values.size // 2])
    start, end = (middle + (moment - _moment(middle, variable)) / seconds for moment in period)
    return start - 1 / seconds, end + 1 / seconds


def _unit_of(variable: Variable) -> str:
    return _singular(variable.text("units").split()[0])


def _singular(unit: str) -> str:
    return unit.lower() if len(unit) <= 2 else unit.lower().removesuffix("s")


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
    calendar = _CALENDARS.get(named := variable.text("calendar").lower(), named)
    if months := _MONTHS.get(_singular(unit)):
        return _months_after(_moment_in(0, f"days since {origin}", calendar), value * months)
    return round(_moment_in(value, f"{unit} since {origin}", calendar) - _offset(zone), 3)


def _months_after(origin: float, count: float) -> float:
    """Returns the moment so many months of the calendar after another. It may be a fraction."""
    start = datetime.fromtimestamp(origin, UTC)
    year, month = divmod(12 * start.year + start.month - 1 + math.floor(count), 12)
    days = monthrange(year, month + 1)[1]
    whole = start.replace(year=year, month=month + 1, day=min(start.day, days))
    return round(whole.timestamp() + count % 1 * days * clock.DAY, 3)


def _moment_in(value: float, units: str, calendar: str) -> float:
    at = library("cftime").num2date(value, units, calendar)
    day = min(at.day, monthrange(at.year, at.month)[1])
    moment = datetime(at.year, at.month, day, at.hour, at.minute, at.second, at.microsecond, UTC)
    return moment.timestamp()


def _offset(zone: str) -> float:
    """Returns an offset from UTC, such as `-06:00`, in seconds. An empty text gives 0."""
    if not (found := re.fullmatch(r"([-+]?)(\d\d?):?(\d\d)?", zone)):
        return 0
    return float(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
