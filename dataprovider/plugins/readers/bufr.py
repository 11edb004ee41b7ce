"""Reads BUFR files. A message has *subsets*, each of which is one report."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, ClassVar

from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.wmo_messages import eccodes, messages, starts_with
from dataprovider.plugins.observation import Observation

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MOST_POSITIONS = 1000  # About this many of each message's positions are kept.


class BufrReader(Plugin, name="bufr"):
    """Reads the time and the position of each report in a BUFR file."""

    format: ClassVar[str] = "BUFR"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not starts_with(self.format, head):
            return None
        codes = eccodes()
        import numpy

        from dataprovider.oais import footprints
        from dataprovider.plugins.metadata import grids

        times, typical, positions = [], [], [numpy.empty((0, 2))]
        for message in messages(self.format, file):
            if codes.codes_get(message, "dataCategory") == 11:  # It holds tables, and no report.
                continue
            with suppress(ValueError):
                written = "".join(
                    codes.codes_get(message, f"typical{it}") for it in ("Date", "Time")
                )
                typical.append(datetime.strptime(written, "%Y%m%d%H%M%S"))
            codes.codes_set(message, "skipExtraKeyAttributes", 1)
            try:
                codes.codes_set(message, "unpack", 1)
            except codes.HashArrayNoMatchError:  # It needs the tables of the centre that wrote it.
                continue
            times += _first_and_last(message)
            positions.append(_positions(message))
        xs, ys = numpy.concatenate(positions).T
        shape = grids.of_points(xs, ys, is_a_track=False)
        return Observation(
            start=min(times or typical, default=None),
            end=max(times or typical, default=None),
            geometry=None if shape is None else footprints.as_geojson(shape),
            notes=[]
            if times
            else ["no report has a time that can be read, so its header's is used"],
        )


def _first_and_last(message: Any) -> list[datetime]:
    import numpy

    parts = numpy.column_stack([_of_each_subset(message, key) for key in _PARTS])
    parts[:, 4:] = numpy.nan_to_num(parts[:, 4:])  # A report may lack its minute and second.
    times = []
    for *whole, second in numpy.unique(parts[numpy.isfinite(parts).all(axis=1)], axis=0).tolist():
        with suppress(ValueError):
            year, month, day, hour, minute = map(int, whole)
            if year >= 100:  # A year of two digits does not say its century.
                within_the_day = timedelta(hours=hour, minutes=minute, seconds=second)
                times.append(datetime(year, month, day) + within_the_day)
    return times[:1] + times[-1:]


def _positions(message: Any) -> Any:
    """Returns a sample of the subsets' longitudes and latitudes, which has the outermost ones."""
    import numpy

    points = numpy.column_stack([_of_each_subset(message, it) for it in ("longitude", "latitude")])
    points = points[(abs(points) <= (360, 90)).all(axis=1)]
    if len(points) <= _MOST_POSITIONS:
        return points
    outermost = points[[*points.argmin(axis=0), *points.argmax(axis=0)]]
    return numpy.concatenate([points[:: len(points) // _MOST_POSITIONS], outermost])


def _of_each_subset(message: Any, key: str) -> Any:
    """Returns each subset's first value of an element, with NaN where it has none."""
    import numpy

    codes = eccodes()
    count = codes.codes_get(message, "numberOfSubsets")

    def values_of(name: str) -> Any:
        with suppress(codes.KeyValueNotFoundError):
            return codes.codes_get_array(message, name, float)
        return numpy.array([numpy.nan])

    if count == 1 or codes.codes_get(message, "compressedData"):
        values = values_of(f"#1#{key}")  # A value that all subsets share is given once.
    elif (values := values_of(key)).size not in (1, count):
        values = numpy.array([values_of(f"/subsetNumber={it + 1}/{key}")[0] for it in range(count)])
    is_missing = (values == codes.CODES_MISSING_DOUBLE) | (values == codes.CODES_MISSING_LONG)
    return numpy.broadcast_to(numpy.where(is_missing, numpy.nan, values), count)
