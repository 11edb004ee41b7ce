"""Tells the stray values of a coordinate from its real ones.

A stray is a placeholder, or a record that was written while the clock was wrong. A declared range
is evidence of what is real, but is often wrong itself. So a value outside it is a stray only if it
also lies far from the values inside.
"""

import math

import numpy

from dataprovider.plugins.metadata.variables import Range, Values

EVERYTHING = -math.inf, math.inf
_FAR_IN_STEPS, _FAR_IN_DEGREES = 10, 5


def limits_of_valid_times(times: Values, valid: Range) -> Range | None:
    """Returns limits that hold the real times, given their valid range, or None if none is real."""
    if limits := _limits_around(times, valid):
        return limits
    # No time is in the range. A series of times shows that the range is what is wrong.
    return EVERYTHING if numpy.unique(times[numpy.isfinite(times)]).size > 2 else None


def limits_of_claimed_times(times: Values, claimed: Range) -> Range:
    """Returns limits that leave out a few times far from the period that a file claims."""
    low, high = _limits_around(times, claimed) or EVERYTHING
    are_few = 4 * ((times < low) | (times > high)).sum() <= numpy.isfinite(times).sum()
    return (low, high) if are_few else EVERYTHING


def _limits_around(times: Values, trusted: Range) -> Range | None:
    """Returns limits that hold the trusted times and all that follow on from them without a leap.

    Returns None if no time is in the trusted range.
    """
    times = numpy.unique(times[numpy.isfinite(times)])
    (inside,) = numpy.nonzero((times >= trusted[0]) & (times <= trusted[1]))
    if not inside.size:
        return None
    steps = numpy.diff(times)
    usual = numpy.sort(steps)[(steps.size - 1) // 2] if steps.size > 1 else 0
    far = max(times[inside[-1]] - times[inside[0]], _FAR_IN_STEPS * usual)
    (leaps,) = numpy.nonzero(steps > far)
    before, after = leaps[leaps < inside[0]], leaps[leaps >= inside[-1]]
    # `times` may be a sample, so the limits lie a little beyond its last real values.
    return (
        float(times[before[-1] + 1] - far) if before.size else -math.inf,
        float(times[after[0]] + far) if after.size else math.inf,
    )


def without_placeholders(degrees: Values, valid: Range) -> Values:
    """Returns longitudes or latitudes with NaN for the placeholders outside their valid range."""
    is_inside = (degrees >= valid[0]) & (degrees <= valid[1])
    outside = numpy.unique(degrees[~is_inside & numpy.isfinite(degrees)])
    if outside.size > 2 or not is_inside.any():
        return degrees
    far = [it for it in outside if abs(degrees[is_inside] - it).min() > _FAR_IN_DEGREES]
    return numpy.where(numpy.isin(degrees, far), numpy.nan, degrees)
