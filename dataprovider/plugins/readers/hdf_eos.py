"""Reads HDF-EOS files, in HDF4 or HDF5.

They describe themselves in ODL, a plain text of `KEY = VALUE` in nested groups. The *structure* has
the grids, and the *inventory* has the time and place of the granule.
"""

import math
import re
import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, BinaryIO, ClassVar

from dataprovider.formats.json import Json
from dataprovider.formats.text import MIB
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata import gps_time, hdf5
from dataprovider.plugins.metadata.confinement import require_size
from dataprovider.plugins.observation import Observation

_HDF4 = b"\x0e\x03\x13\x01"
_OF_ATTRIBUTES = 1963  # In HDF4, an attribute's value is an element with this tag.
_ATTRIBUTES = "HDFEOS/ADDITIONAL/FILE_ATTRIBUTES"
_SIDES = ("WEST", "SOUTH", "EAST", "NORTH")
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# A swath's `Time` counts seconds from 1993, when GPS time was 8 seconds ahead of UTC.
_START_OF_1993 = datetime(1993, 1, 1, 0, 0, 8)


class HdfEosReader(Plugin, name="hdf_eos"):
    """Reads the metadata of an HDF-EOS granule."""

    format: ClassVar[str] = "HDF-EOS"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        start = end = instrument = None
        if head.startswith(_HDF4):
            with file.open() as stream:
                odl = "\n".join(_texts_in_hdf4(file, stream))
        elif hdf5.is_hdf5(head):
            with hdf5.opened(file) as data:
                odl = "\n".join(_texts_in_hdf5(data))
                start, end = _times_in_hdf5(data)
                instrument = hdf5.attribute(data, _ATTRIBUTES, "InstrumentName")
        else:
            return None
        if "END_GROUP" not in odl:
            return None
        return Observation(
            start=start or _time(odl, "BEGINNING"),
            end=end or _time(odl, "ENDING"),
            geometry=_footprint(odl),
            platform=_value(odl, "ASSOCIATEDPLATFORMSHORTNAME"),
            instruments=[instrument or _value(odl, "ASSOCIATEDINSTRUMENTSHORTNAME")],
        )


def _texts_in_hdf4(file: File, stream: BinaryIO) -> Iterator[str]:
    """Yields the attributes that are ODL. They are found through the file's chain of indexes."""
    at, seen = len(_HDF4), set()
    while at and at not in seen:
        seen.add(at)
        require_size(file, at + 6)
        stream.seek(at)
        count, at = struct.unpack(">HI", stream.read(6))
        for tag, _, offset, size in list(struct.iter_unpack(">HHii", stream.read(12 * count))):
            require_size(file, offset + size)
            if tag == _OF_ATTRIBUTES and 0 < size < MIB:
                stream.seek(offset)
                if b"END_" in (content := stream.read(size)):
                    yield hdf5.text(content)


def _texts_in_hdf5(data: Any) -> Iterator[str]:
    for text in data.get("HDFEOS INFORMATION", {}).values():
        if getattr(text, "size", 0) == 1:
            yield hdf5.text(text[()])


def _times_in_hdf5(data: Any) -> tuple[Any, Any]:
    """Returns the first and last times of the swaths' scans, or else those of the attributes."""
    found = []
    for swath in data.get("HDFEOS/SWATHS", {}).values():
        if (times := swath.get("Geolocation Fields/Time")) is not None:
            seconds = times[()]
            if (seconds := seconds[(seconds > 0) & (seconds < 4e9)]).size:
                found += [float(seconds.min()), float(seconds.max())]
    if found:
        first, last = (_START_OF_1993 + timedelta(seconds=it) for it in (min(found), max(found)))
        return gps_time.in_utc(first), gps_time.in_utc(last)
    start, end = (hdf5.attribute(data, _ATTRIBUTES, key) for key in ("StartUTC", "EndUTC"))
    return start, end


def _value(odl: str, name: str) -> str:
    """Returns the value of the inventory's first object with this name, or "" if there is none."""
    pattern = rf"\bOBJECT\s*=\s*{name}\s(?:(?!END_OBJECT).)*?\bVALUE\s*=\s*(\([^)]*\)|[^\n]*)"
    return found[1].strip('" \r') if (found := re.search(pattern, odl, re.DOTALL | re.I)) else ""


def _numbers(text: str) -> list[float]:
    return list(map(float, re.findall(_NUMBER, text)))


def _time(odl: str, side: str) -> str:
    day, hour = (_value(odl, f"RANGE{side}{part}") for part in ("DATE", "TIME"))
    return f"{day}T{hour}" if day and hour else day


def _footprint(odl: str) -> Json | None:
    """Returns the outline of the grids, or else the inventory's ring, or else its box."""
    from dataprovider.oais import footprints

    grids = map(_of_a_grid, re.findall(r"GridName=.*?END_GROUP=GRID_", odl, re.DOTALL))
    shapes = [shape for shape in grids if shape is not None]
    xs, ys = (_numbers(_value(odl, f"GRINGPOINT{axis}")) for axis in ("LONGITUDE", "LATITUDE"))
    sides = [it for side in _SIDES for it in _numbers(_value(odl, f"{side}BOUNDINGCOORDINATE"))]
    if not shapes and len(xs) == len(ys) > 2:
        shapes = [footprints.of_outline(list(zip(xs, ys, strict=True)))]
    elif not shapes and len(sides) == 4:
        shapes = [footprints.of_box(*sides)]
    return footprints.as_geojson(footprints.joined(shapes)) if shapes else None


def _of_a_grid(odl: str) -> Any:
    """Returns the shape of a grid in degrees or in the sinusoidal projection, or else None."""
    from dataprovider.oais import footprints
    from dataprovider.plugins.metadata import grids

    values = dict(re.findall(r"(\w+)=(.*)", odl))
    corners = _numbers(values.get("UpperLeftPointMtrs", "") + values.get("LowerRightMtrs", ""))
    projection = values.get("Projection", "").strip()
    if len(corners) != 4:
        return None
    left, top, right, bottom = corners
    if projection.endswith("_GEO"):
        south, north = sorted(map(_degrees, (bottom, top)))
        return footprints.of_box(_degrees(left), south, _degrees(right), north)
    if projection.endswith("_SNSOID") and (given := _numbers(values.get("ProjParams", ""))):
        ring = [(left, bottom), (right, bottom), (right, top), (left, top)]
        return grids.of_projected(f"+proj=sinu +R={given[0] or 6371007.181}", ring)
    return None


def _degrees(packed: float) -> float:
    """Unpacks DDDMMMSSS: degrees, minutes and seconds, with three digits for each."""
    degrees, rest = divmod(abs(packed), 1_000_000)
    return math.copysign(degrees + rest // 1000 / 60 + rest % 1000 / 3600, packed)
