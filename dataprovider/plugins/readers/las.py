"""Reads point clouds in LAS, or in its compressed form LAZ."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any, ClassVar

from dataprovider import clock
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata import gps_time
from dataprovider.plugins.metadata.confinement import library, require_size
from dataprovider.plugins.observation import Observation

_AT_ONCE, _MOST_PIECES = 50_000, 100  # Of a larger cloud, this many spread pieces are read.
_WEEK = 7 * clock.DAY
_ADJUSTMENT = 1e9  # A point's time is that of GPS, less this many seconds.


class LasReader(Plugin, name="las"):
    """Reads the bounds of a point cloud, and the times of its points."""

    format: ClassVar[str] = "LAS"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not head.startswith(b"LASF"):
            return None
        laspy = library("laspy", self.format)
        library("pyproj", self.format)
        # The parallel decompressor starts threads, whose stacks would count against the limit.
        with laspy.open(file.path, laz_backend=laspy.LazBackend.Lazrs) as cloud:
            header = cloud.header
            if not header.are_points_compressed:
                points = header.point_count * header.point_format.size
                require_size(file, header.offset_to_point_data + points)
            has_dates = header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
            has_times = "gps_time" in header.point_format.dimension_names
            seconds = list(_extremes(cloud)) if has_dates and has_times else []
        # Some files count seconds in the week, although their header says otherwise.
        if not seconds or 0 <= min(seconds) <= max(seconds) <= _WEEK:
            why = (
                "its points have only a time in the week"
                if has_times
                else "its points have no time"
            )
            return Observation(geometry=_footprint(header), notes=[why])
        start, end = (
            gps_time.in_utc(gps_time.EPOCH + timedelta(seconds=_ADJUSTMENT + end))
            for end in (min(seconds), max(seconds))
        )
        if end.year > date.today().year + 1:
            why = f"the times of its points would be in {end.year}, and are not used"
            return Observation(geometry=_footprint(header), notes=[why])
        return Observation(start=start, end=end, geometry=_footprint(header))


def _extremes(cloud: Any) -> Iterator[float]:
    """Yields the earliest and the latest time in each piece that is read."""
    count = cloud.header.point_count
    step = max(_AT_ONCE, count // _MOST_PIECES)
    for start in [*range(0, count, step), *[count - _AT_ONCE] * (step > _AT_ONCE)]:
        cloud.seek(start)
        times = cloud.read_points(_AT_ONCE).gps_time
        # A point that was added in processing has a time of zero.
        if (times := times[(times != 0) & (abs(times) < 3 * _ADJUSTMENT)]).size:
            yield from (float(times.min()), float(times.max()))


def _footprint(header: Any) -> Json | None:
    from dataprovider.oais import footprints
    from dataprovider.plugins.metadata import grids

    try:
        crs = header.parse_crs()
    except library("pyproj").exceptions.CRSError:
        return None
    if crs is None or not header.point_count:
        return None
    (left, bottom, _), (right, top, _) = header.mins, header.maxs
    corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
    shape = grids.of_projected(crs.to_2d(), corners)
    return None if shape is None else footprints.as_geojson(shape)
