"""Reads GRIB files of edition 1 or 2."""

from contextlib import suppress
from datetime import datetime
from typing import Any, ClassVar

from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.wmo_messages import eccodes, messages, starts_with
from dataprovider.plugins.observation import Observation

_IN_DEGREES = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg")
_MOST_POINTS = 8_000_000  # The positions of a larger projected grid do not fit in memory.
_SAMPLE = 128  # About this many rows and columns of a projected grid are used.


class GribReader(Plugin, name="grib"):
    """Reads the times of validity and the grids of a GRIB file."""

    format: ClassVar[str] = "GRIB"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not starts_with(self.format, head):
            return None
        get = eccodes().codes_get
        from dataprovider.oais import footprints

        times, shapes = [], {}
        for message in messages(self.format, file):
            day, hour = get(message, "validityDate"), get(message, "validityTime")
            with suppress(ValueError):  # A climatology has no year.
                times.append(datetime.strptime(f"{day:08}{hour:04}", "%Y%m%d%H%M"))
            if (grid := get(message, "md5GridSection")) not in shapes:
                shapes[grid] = _footprint(message)
        known = [shape for shape in shapes.values() if shape is not None]
        return Observation(
            start=min(times, default=None),
            end=max(times, default=None),
            geometry=footprints.as_geojson(footprints.joined(known)) if known else None,
            notes=[] if known else ["its grid has no positions that can be read"],
        )


def _footprint(message: Any) -> Any:
    """Returns the shape of a message's grid, or None if it has no positions, as a spectrum has."""
    codes = eccodes()
    try:
        if codes.codes_get(message, "gridType") in _IN_DEGREES:
            return _of_its_corners(message)
        if codes.codes_get(message, "numberOfDataPoints") <= _MOST_POINTS:
            return _of_its_points(message)
    except codes.CodesInternalError:
        pass
    return None


def _of_its_corners(message: Any) -> Any:
    import numpy

    from dataprovider.plugins.metadata import grids

    codes = eccodes()
    west, east, *ys = (
        codes.codes_get(message, f"{axis}Of{end}GridPointInDegrees", float)
        for axis in ("longitude", "latitude")
        for end in ("First", "Last")
    )
    if codes.codes_get(message, "iScansNegatively"):
        west, east = east, west
    is_reduced = codes.codes_get(message, "gridType").startswith("reduced")
    count = max(codes.codes_get_array(message, "pl" if is_reduced else "Ni"))
    xs = numpy.linspace(west, east + 360 * (east < west), count)
    return grids.of_axes(xs, numpy.array(ys))


def _of_its_points(message: Any) -> Any:
    import numpy

    from dataprovider.plugins.metadata import grids

    codes = eccodes()
    xs, ys = (codes.codes_get_array(message, key) for key in ("longitudes", "latitudes"))
    sides = [
        codes.codes_get(message, it) for it in ("Nj", "Ni") if codes.codes_is_defined(message, it)
    ]
    if len(sides) < 2 or sides[0] * sides[1] != xs.size or min(sides) < 2:
        every = xs.size // 100_000 + 1
        return grids.of_points(xs[::every], ys[::every], is_a_track=False)
    if codes.codes_get(message, "jPointsAreConsecutive"):
        sides.reverse()
    chosen = numpy.ix_(*(numpy.linspace(0, it - 1, min(it, _SAMPLE), dtype=int) for it in sides))
    return grids.of_swath(xs.reshape(sides)[chosen], ys.reshape(sides)[chosen])
