"""Reads products of NASA's Planetary Data System, from their PDS4 label."""

import re
from datetime import datetime
from typing import Any, ClassVar

from dataprovider.formats import json, text, xml
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation

_LABEL = re.compile(r"<(\w+:)?Product_\w+\s[^>]*pds\.nasa\.gov/pds4")
_ORDINAL_DAY = re.compile(r"\d{4}-\d{3}(?!\d)")
_SIDES = ("west", "south", "east", "north")


class Pds4Reader(Plugin, name="pds4"):
    """Reads a PDS4 label."""

    format: ClassVar[str] = "PDS4 label"
    is_label: ClassVar[bool] = True

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not _LABEL.search(text.glimpse(head)):
            return None
        label = xml.parse(content_of(file), file.name)
        area = json.member(label, "Observation_Area") or json.member(label, "Context_Area")
        system = xml.children(area, "Observing_System", "Observing_System_Component")
        missions = _names(xml.children(area, "Investigation_Area"), "mission")
        return Observation(
            start=_time(area, "start_date_time"),
            end=_time(area, "stop_date_time"),
            geometry=_box(area),
            platform=next(iter(missions or _names(system, "spacecraft", "host")), None),
            instruments=_names(system, "instrument"),
        )


def _names(elements: list[Any], *types: str) -> list[str]:
    """Returns the names of the elements whose type is one of `types`."""
    chosen = (
        element for element in elements if (xml.text_of(element, "type") or "").lower() in types
    )
    return [" ".join(name.split()) for element in chosen if (name := xml.text_of(element, "name"))]


def _time(area: Any, key: str) -> str | None:
    """Returns a time of the label, or None. A day of the year becomes a month and a day."""
    written = xml.text_of(area, "Time_Coordinates", key) or ""
    return (
        _ORDINAL_DAY.sub(lambda found: f"{datetime.strptime(found[0], '%Y-%j'):%Y-%m-%d}", written)
        or None
    )


def _box(area: Any) -> Json | None:
    """Returns the bounding box, or None if it is incomplete or the target is not just the Earth."""
    targets = {
        xml.text_of(target, "name") or "" for target in xml.children(area, "Target_Identification")
    }
    bounds = next(xml.descendants(area, "Bounding_Coordinates"), None)
    sides = [xml.text_of(bounds, f"{side}_bounding_coordinate") for side in _SIDES]
    if {name.lower() for name in targets} != {"earth"} or not all(sides):
        return None
    from dataprovider.oais import footprints

    return footprints.as_geojson(footprints.of_box(*(float(side or 0) for side in sides)))
