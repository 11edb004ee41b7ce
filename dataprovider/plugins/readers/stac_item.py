"""Reads STAC items."""

from typing import ClassVar

from dataprovider.formats import json, text
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation


class StacItemReader(Plugin, name="stac_item"):
    """Reads the time, geometry, platform and instruments of a STAC item."""

    format: ClassVar[str] = "STAC item"
    reserve: ClassVar[int] = 2

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not (text.glimpse(head).startswith("{") and file.size <= LARGEST_DOCUMENT):
            return None
        # The member that marks an item may come anywhere in it.
        if '"stac_version"' not in text.glimpse(content := content_of(file)):
            return None
        item = json.parse_as_typed(content, file.name)
        if item.get("type") != "Feature":
            return None
        values = item.get("properties") or {}
        return Observation(
            start=values.get("start_datetime") or values.get("datetime"),
            end=values.get("end_datetime") or values.get("datetime"),
            geometry=item.get("geometry") or _of_its_box(item.get("bbox")),
            platform=values.get("platform"),
            instruments=values.get("instruments") or (),
        )


def _of_its_box(box: list[float] | None) -> Json | None:
    from dataprovider.oais import footprints

    if not box:
        return None
    half = len(box) // 2  # A box may have heights too.
    return footprints.as_geojson(footprints.of_box(*box[:2], *box[half : half + 2]))
