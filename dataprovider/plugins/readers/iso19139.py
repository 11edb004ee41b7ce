"""Reads records of geographic metadata, in ISO 19139 or its successor ISO 19115-3."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar

from dataprovider import clock
from dataprovider.errors import Problem
from dataprovider.formats import text, xml
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation

_ROOT = re.compile(r"<([\w.-]+:)?M[DI]_Metadata\s")
_SIDES = ("westBoundLongitude", "southBoundLatitude", "eastBoundLongitude", "northBoundLatitude")


class Iso19139Reader(Plugin, name="iso19139"):
    """Reads the extents that an ISO record gives for its data."""

    format: ClassVar[str] = "ISO 19139"
    reserve: ClassVar[int] = 2

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not _ROOT.search(text.glimpse(head)):
            return None
        record = {"root": xml.parse(content_of(file), file.name)}
        # The extents in other sections are those of its sources, or of a service.
        data = list(xml.descendants(record, "MD_DataIdentification"))
        times = [own for section in data for own in xml.descendants(section, "EX_TemporalExtent")]
        periods = [own for extent in times for own in _periods(extent)]
        starts, ends = ([period[side] for period in periods if period[side]] for side in (0, 1))
        boxes = [it for own in data for it in xml.descendants(own, "EX_GeographicBoundingBox")]
        return Observation(
            start=min(starts, key=lambda time: clock.parse_period(time)[0], default=None),
            end=max(ends, key=lambda time: clock.parse_period(time)[1], default=None),
            geometry=_footprint(boxes),
        )


def _periods(extent: Any) -> Iterator[tuple[str, str]]:
    """Yields the start and the end of each period or instant. An open end is an empty text."""
    for period in xml.children(extent, "extent", "TimePeriod"):
        start, end = (
            xml.text_of(period, f"{side}Position")
            or xml.text_of(period, side, "TimeInstant", "timePosition")
            for side in ("begin", "end")
        )
        yield _readable(start), _readable(end)
    for instant in xml.children(extent, "extent", "TimeInstant"):
        yield (time := _readable(xml.text_of(instant, "timePosition"))), time


def _readable(time: str | None) -> str:
    """Returns a time, or "" for a word such as `present`, or a year that stands for never."""
    time = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", time or "")
    with suppress(ValueError):
        clock.parse_period(time)
        return "" if time.startswith(("9999", "0001")) else time
    return ""


def _footprint(boxes: list[Any]) -> Json | None:
    from dataprovider.oais import footprints

    shapes = []
    for box in boxes:
        sides = [
            xml.text_of(box, side, "Decimal") or xml.text_of(box, side, "Real") for side in _SIDES
        ]
        with suppress(ValueError, Problem):
            shapes.append(footprints.of_box(*(float((it or "").replace(",", ".")) for it in sides)))
    return footprints.as_geojson(footprints.joined(shapes)) if shapes else None
