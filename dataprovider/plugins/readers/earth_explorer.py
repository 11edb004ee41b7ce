"""Reads ESA's Earth Explorer and Earth Observation files, from their XML header."""

import re
from typing import Any, ClassVar

from dataprovider.errors import Problem
from dataprovider.formats import text, xml
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation

_ROOT = re.compile(r"<(\w+:)?Earth_(Explorer|Observation)_(Header|File)\b")
# Dates that begin like this stand for the start and the end of the mission, and are not real times.
_OPEN_ENDS = ("0000-00-00", "9999-")


class EarthExplorerReader(Plugin, name="earth_explorer"):
    """Reads an Earth Explorer header, alone or at the start of a file."""

    format: ClassVar[str] = "Earth Explorer"
    is_label: ClassVar[bool] = True

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        # Sentinel-2 products hold reports in this format, whose validity period spans decades.
        is_a_report = ".SAFE/" in file.relative_path
        if is_a_report or not _ROOT.search(text.glimpse(head)):
            return None
        document = xml.parse(content_of(file), file.name)
        fixed = next(xml.descendants(document, "Fixed_Header"), None)
        if not fixed:
            raise Problem("it has no Fixed_Header")
        return Observation(
            start=_time(fixed, "Validity_Start"),
            end=_time(fixed, "Validity_Stop"),
            geometry=_ends_of_the_track(next(xml.descendants(document, "Product_Location"), None)),
            platform=xml.text_of(fixed, "Mission"),
        )


def _time(fixed: Any, key: str) -> str | None:
    written = (xml.text_of(fixed, "Validity_Period", key) or "").removeprefix("UTC=")
    return None if written.startswith(_OPEN_ENDS) else written


def _ends_of_the_track(location: Any) -> Json | None:
    """Returns the start, middle and end of the track as points, or None if none is given.

    They are not joined into a line, because the header does not say where the track runs between
    them. Points that are all at (0, 0) count as not given.
    """
    points = []
    for at in ("Start", "Mid", "Stop"):
        point = [_degrees(location, f"{at}_Long", f"{at}_Lon"), _degrees(location, f"{at}_Lat")]
        points += [point] if None not in point else []
    return {"type": "MultiPoint", "coordinates": points} if any(map(any, points)) else None


def _degrees(location: Any, *keys: str) -> float | None:
    for key in keys:
        if written := xml.text_of(location, key):
            is_micro = "-6" in (xml.text_of(location, key, "@unit") or "")
            return float(written) / (1e6 if is_micro else 1)
    return None
