"""Reads Sentinel-1, -2 and -3 products, from the manifest of the SAFE format."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar

from dataprovider.errors import Problem
from dataprovider.formats import json, text, xml
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import NotRead
from dataprovider.plugins.observation import Observation

_XFDU = re.compile(r"<([\w-]+:)?XFDU\b")
_NAMES = ("manifest.safe", "xfdumanifest.xml")
_IN_A_PRODUCT = re.compile(r"(.*?/)?S[123][A-D_]_[^/]*\.(SAFE|SEN3)/")


class SentinelReader(Plugin, name="sentinel"):
    """Reads `manifest.safe` or `xfdumanifest.xml`."""

    format: ClassVar[str] = "SAFE manifest"
    is_label: ClassVar[bool] = True

    @hookimpl
    def read_observation(
        self, file: File, head: bytes, files: Mapping[str, File]
    ) -> Observation | None:
        if not (_XFDU.search(text.glimpse(head)) or file.name in _NAMES):
            # A product with no manifest is refused. Its other files would give the wrong metadata,
            # such as the period in which a report is valid.
            found = _IN_A_PRODUCT.match(file.relative_path)
            if found and not any(found[0] + name in files for name in _NAMES):
                raise NotRead(f"{found[0][:-1]} has no {' or '.join(_NAMES)}")
            return None
        if not (section := json.member(xml.parse(content_of(file), file.name), "metadataSection")):
            raise Problem("it has no metadataSection")
        # Only direct children are read, because the manifest also describes, under `processing`,
        # the products that this one was made from.
        own = xml.children(section, "metadataObject", "metadataWrap", "xmlData")
        periods, platforms, frames = (
            [element for data in own for element in xml.children(data, key)]
            for key in ("acquisitionPeriod", "platform", "frameSet")
        )
        period, platform = next(iter(periods), None), next(iter(platforms), None)
        start = xml.text_of(period, "startTime")
        names = xml.children(platform, "instrument", "familyName")
        return Observation(
            start=start,
            end=xml.text_of(period, "stopTime") or start,
            geometry=_footprint(
                [element for frame in frames for element in xml.descendants(frame, "footPrint")]
            ),
            platform=_platform(platform),
            instruments=[
                (xml.text_of(name, "@abbreviation") or xml.text_of(name) or "").lower()
                for name in names
            ],
        )


def _platform(platform: Any) -> str | None:
    """Returns a name such as `sentinel-2a`, or None if the manifest names no platform.

    Missions split the name between `familyName` and `number` in different places.
    """
    family, number = (xml.text_of(platform, key) or "" for key in ("familyName", "number"))
    dash = "-" if number[:1].isdigit() else ""
    return f"{family}{dash}{number}".lower() if family else None


def _footprint(elements: list[Any]) -> Json | None:
    from dataprovider.oais import footprints

    shapes = []
    for element in elements:
        written = xml.text_of(element, "coordinates") or xml.text_of(element, "posList") or ""
        numbers = list(map(float, written.replace(",", " ").split()))
        if len(numbers) % 2:
            raise Problem("its footprint is not pairs of latitude and longitude")
        if points := list(zip(numbers[1::2], numbers[::2], strict=True)):
            shapes.append(
                (footprints.of_line if _is_a_track(points) else footprints.of_outline)(points)
            )
    return footprints.as_geojson(footprints.joined(shapes))


def _is_a_track(points: list[tuple[float, float]]) -> bool:
    """Returns whether the points form a line, and not the outline of an area.

    An outline may be left unclosed too, but its two ends are then only about one step apart.
    """
    steps = [abs(after[1] - before[1]) for before, after in pairwise(points)]
    return len(points) < 3 or (
        len(points) > 4 and abs(points[-1][1] - points[0][1]) > 3 * max(steps)
    )
