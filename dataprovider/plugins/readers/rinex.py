"""Reads RINEX observation files of versions 2 to 4, plain or in Hatanaka's compression."""

import math
import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import ClassVar

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.formats.text import MIB
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata import gps_time
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.observation import Observation

_START = re.compile(rb"(.{60}CRINEX VERS.*\n.*\n)?.{20}O.{39}RINEX VERSION / TYPE")
# A file that was made with `compress` has no sign of what is in it, but for its name.
_COMPRESSED_NAME = re.compile(r".*\.(\d\d[od]|crx|rnx)\.Z", re.IGNORECASE)
# This matches the line that starts an epoch with observations, in version 2 or in a later one.
_EPOCH = re.compile(r"^(?:> (\d{4})| ([ \d]\d))((?: [ \d]\d){4})([ \d]{3}\.\d{7})  [01]", re.M)
_LARGEST_UNPACKED = 32 * MIB  # Of a larger compressed file, only the header is read.
# This gives the time system of a file that has one constellation and names none.
_SYSTEMS = {"R": "GLO", "C": "BDT"}


class RinexReader(Plugin, name="rinex"):
    """Reads the first and last epochs of a GNSS station's observations, and its position."""

    format: ClassVar[str] = "RINEX"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        is_packed = head.startswith(b"\x1f\x9d") and bool(_COMPRESSED_NAME.fullmatch(file.name))
        if not (is_packed or _START.match(head)):
            return None
        if is_packed or (b"CRINEX" in head[:80] and file.size <= _LARGEST_UNPACKED):
            whole = library("hatanaka", self.format).decompress(content_of(file, _LARGEST_UNPACKED))
            start, end = whole[:MIB], whole[-MIB:]
        else:
            with file.path.open("rb") as stream:
                start = stream.read(MIB)
                stream.seek(max(file.size - MIB, 0))
                end = stream.read()
        lines, has_an_end, body = start.decode("latin-1").partition("END OF HEADER")
        if not has_an_end:
            raise Problem("it is cut short within its header")
        header = {line[60:].strip(): line[:60] for line in reversed(lines.splitlines())}
        if "CRINEX VERS   / TYPE" in header:
            times = [_stated(header.get(f"TIME OF {side} OBS", "")) for side in ("FIRST", "LAST")]
        else:
            # A file that was cut keeps the header of the whole, so the epochs themselves are read.
            times = [*_epochs(body)[:1], *_epochs(end.decode("latin-1"))[-1:]]
        known = [_in_utc(time, header) for time in times if time]
        return Observation(
            start=min(known, default=None),
            end=max(known, default=None),
            geometry=_position(header.get("APPROX POSITION XYZ", "")),
            platform=header.get("MARKER NAME"),
        )


def _epochs(text: str) -> list[datetime]:
    found: list[datetime] = []
    for long_year, short_year, middle, second in _EPOCH.findall(text):
        year = long_year or int(short_year) + (1900 if int(short_year) >= 80 else 2000)
        found += filter(None, [_stated(f"{year} {middle} {second}")])
    return found


def _stated(text: str) -> datetime | None:
    """Reads a year, month, day, hour, minute and second with spaces between them."""
    with suppress(ValueError):
        year, month, day, hour, minute, second = map(float, text.split()[:6])
        start = datetime(int(year), int(month), int(day), int(hour), int(minute))
        return start + timedelta(seconds=second)
    return None


def _in_utc(time: datetime, header: dict[str, str]) -> datetime:
    named = header.get("TIME OF FIRST OBS", "")[48:51].strip()
    system = named or _SYSTEMS.get(header.get("RINEX VERSION / TYPE", "")[40:41], "GPS")
    if system in ("GLO", "UTC"):
        return time
    # BeiDou's time is 14 seconds behind that of GPS. The other systems keep to GPS.
    return gps_time.in_utc(time + timedelta(seconds=14 * (system == "BDT")))


def _position(written: str) -> Json | None:
    """Converts X, Y and Z from the Earth's centre. A moving receiver has zeros, and gets None."""
    xyz = list(map(float, re.findall(r"-?\d*\.\d+", written)))
    if len(xyz) != 3 or not 6.3e6 < math.hypot(*xyz) < 6.4e6:
        return None
    to_degrees = library("pyproj", "RINEX").Transformer.from_crs(4978, 4979, always_xy=True)
    longitude, latitude, _ = to_degrees.transform(*xyz)
    return {"type": "Point", "coordinates": [round(longitude, 6), round(latitude, 6)]}
