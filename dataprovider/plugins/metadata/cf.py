"""Describes a file from its CF coordinates and its ACDD attributes.

CF (Climate and Forecast) is the convention for the coordinate variables, and ACDD is the one for
the global attributes. The attributes are often stale, so the coordinates win if the two disagree.
"""

from dataclasses import replace

from dataprovider import clock
from dataprovider.formats.json import Json
from dataprovider.oais import footprints, observed
from dataprovider.oais.geometry import Box, extent
from dataprovider.plugins.metadata import acdd, cf_place, cf_time
from dataprovider.plugins.metadata.variables import Variable
from dataprovider.plugins.observation import Observation

__all__ = ["Variable", "observation"]

_MONTH, _YEAR = 31 * clock.DAY, 366 * clock.DAY


def observation(variables: list[Variable], attributes: Json) -> Observation:
    told = acdd.observation(attributes)
    if axis := cf_time.axis_among(variables, _period_of(told)):
        told = _with_the_time(replace(told, notes=[*told.notes, *axis.notes]), axis, attributes)
        if _ends_with_a_record_at_midnight(told, axis):
            told = replace(told, notes=[*told.notes, observed.RECORD_AT_THE_END])
    elif unread := cf_time.unread(variables):
        told = replace(told, notes=[*told.notes, f"no time could be read from {unread}"])
    if not cf_place.is_on_earth(variables, attributes):
        return told
    claimed = acdd.box(attributes)
    shape, cell = cf_place.footprint(variables, attributes) or (None, 0)
    if shape is None:
        outline = acdd.outline(attributes) or (claimed and footprints.of_box(*claimed))
        return replace(told, geometry=footprints.as_geojson(outline) if outline else None)
    geometry = footprints.as_geojson(shape)
    found = extent({"geometry": geometry})
    if claimed and found and not _are_alike(claimed, found, max(1.5 * cell, 0.5)):
        note = _overruled(f"the box {_in_words(claimed)}", _in_words(found))
        told = replace(told, notes=[*told.notes, note])
    return replace(told, geometry=geometry)


def _ends_with_a_record_at_midnight(told: Observation, axis: cf_time.TimeAxis) -> bool:
    is_a_series = axis.first < axis.last and not axis.has_bounds
    ends_with_the_axis = clock.parse_period(str(told.end))[1] == axis.last
    return is_a_series and ends_with_the_axis and axis.last % clock.DAY == 0


def _period_of(told: Observation) -> tuple[float, float] | None:
    if not (told.start and told.end):
        return None
    return clock.parse_period(str(told.start))[0], clock.parse_period(str(told.end))[1]


def _with_the_time(told: Observation, axis: cf_time.TimeAxis, attributes: Json) -> Observation:
    """Returns `told`, the attributes' observation, with its times checked against the time axis.

    An axis with bounds is exact, so it is preferred. Otherwise, attributes that agree with the axis
    are kept, because they may say more: for example, that a value at midnight stands for its whole
    day. If the two disagree, the axis is used, and a note says so.
    """
    start, end = (clock.iso(moment, "microseconds") for moment in (axis.first, axis.last))
    measured = replace(told, start=start, end=end)
    if not (told.start or told.end):
        return measured
    first = clock.parse_period(str(told.start))[0] if told.start else axis.first
    last = clock.parse_period(str(told.end))[1] if told.end else axis.last
    is_its_middle = abs((first + last) / 2 - axis.first) < 2 * clock.DAY and last - first <= _YEAR
    slack = axis.step or acdd.resolution(attributes) or (_YEAR if is_its_middle else _MONTH)
    margins = (axis.first - first, last - axis.last)
    if axis.has_bounds and all(abs(margin) <= slack for margin in margins):
        return measured
    if all(-1 <= margin <= slack + 1 for margin in margins):
        return replace(told, start=told.start or start, end=told.end or end)
    claimed = f"the time {told.start or '..'}/{told.end or '..'}"
    return replace(measured, notes=[*told.notes, _overruled(claimed, f"{start}/{end}")])


def _are_alike(claimed: Box, found: Box, tolerance: float) -> bool:
    """Returns whether each box lies within `tolerance` degrees of the other."""
    one, other = (footprints.of_box(*box) for box in (claimed, found))
    return bool(one.buffer(tolerance).covers(other) and other.buffer(tolerance).covers(one))


def _in_words(box: Box) -> str:
    return ",".join(f"{side:g}" for side in box)


def _overruled(claimed: str, found: str) -> str:
    return f"its attributes give {claimed}, but its coordinates give {found}, which is used"
