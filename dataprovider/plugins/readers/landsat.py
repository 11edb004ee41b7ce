"""Reads Landsat scenes, from their MTL metadata file."""

import re
from typing import ClassVar

from dataprovider.errors import Problem
from dataprovider.formats import json, text, xml
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation

_ROOT = re.compile(r"""(<|GROUP\s*=\s*|\{\s*")(LANDSAT|L1)_METADATA_FILE""")
# An MTL file is also recognised by its name, so that an empty one is reported as damaged.
_NAME = re.compile(r"L[A-Z]0\d_.*_MTL\.(txt|xml|json)")
# This matches a key and its value in any of the three forms: text, XML and JSON.
_VALUE = re.compile(r"""(\w+)(?:"\s*:\s*|\s*=\s*|>)"?([^"<>{},\r\n]*)""")


class LandsatReader(Plugin, name="landsat"):
    """Reads an MTL file, as text, XML or JSON."""

    format: ClassVar[str] = "Landsat MTL"
    is_label: ClassVar[bool] = True

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not (_ROOT.search(text.glimpse(head)) or _NAME.fullmatch(file.name)):
            return None
        values = _values(content_of(file), file.name)
        day = values.get("DATE_ACQUIRED") or values.get("ACQUISITION_DATE")
        hour = values.get("SCENE_CENTER_TIME") or values.get("SCENE_CENTER_SCAN_TIME")
        moment = f"{day}T{hour}" if day and hour else day
        return Observation(
            start=moment,
            end=moment,
            geometry=_frame(values),
            platform=re.sub(r"_?(?=\d+$)", "-", values.get("SPACECRAFT_ID", "").lower(), count=1),
            instruments=values.get("SENSOR_ID", "").lower().split("_"),
        )


def _values(data: bytes, name: str) -> dict[str, str]:
    """Returns the first value of each key. XML and JSON are parsed only to detect damage."""
    source = text.decode(data, name).strip()
    if source.startswith("<"):
        xml.parse(data, name)
    elif source.startswith("{"):
        json.parse(data, name)
    elif not re.search(r"END_GROUP\s*=\s*\w+_METADATA_FILE", source):
        raise Problem("it is cut short: its outer group does not end")
    return {key: value.strip() for key, value in reversed(_VALUE.findall(source)) if value.strip()}


def _frame(values: dict[str, str]) -> Json | None:
    """Returns the polygon through the scene's four corners, or None if one is missing."""
    from dataprovider.oais import footprints

    corners = [
        [
            values.get(f"CORNER_{at}_{axis}_PRODUCT") or values.get(f"PRODUCT_{at}_CORNER_{axis}")
            for axis in ("LON", "LAT")
        ]
        for at in ("UL", "LL", "LR", "UR")
    ]
    if not all(map(all, corners)):
        return None
    return footprints.as_geojson(
        footprints.of_outline([[float(degrees or 0) for degrees in corner] for corner in corners])
    )
