"""Reads photographs in JPEG, from their EXIF tags."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, ClassVar

from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.observation import Observation


class JpegReader(Plugin, name="jpeg"):
    """Reads when and where a photograph was taken."""

    format: ClassVar[str] = "JPEG"
    reserve: ClassVar[int] = 3

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not head.startswith(b"\xff\xd8\xff"):
            return None
        from PIL.ExifTags import GPSTAGS, IFD, TAGS
        from PIL.JpegImagePlugin import JpegImageFile

        with file.open() as stream:
            exif = JpegImageFile(stream).getexif()
        if not exif:
            return None
        every = {**exif, **exif.get_ifd(IFD.Exif)}
        tags = {TAGS.get(key, ""): value for key, value in every.items()}
        tags |= {GPSTAGS.get(key, ""): value for key, value in exif.get_ifd(IFD.GPSInfo).items()}
        time = _by_the_camera(tags) or _by_gps(tags)
        has_only_a_clock = not time and "DateTimeOriginal" in tags
        return Observation(
            start=time,
            end=time,
            geometry=_position(tags),
            instruments=[str(tags.get("Model", "")).strip("\0 ")],
            notes=["its camera's clock has no time zone, and it has no GPS time"]
            * has_only_a_clock,
        )


def _by_the_camera(tags: Json) -> datetime | None:
    with suppress(KeyError, ValueError):
        written = "".join(
            tags[key].strip("\0 ") for key in ("DateTimeOriginal", "OffsetTimeOriginal")
        )
        return datetime.strptime(written, "%Y:%m:%d %H:%M:%S%z")
    return None


def _by_gps(tags: Json) -> datetime | None:
    with suppress(KeyError, ValueError, TypeError, ArithmeticError):
        day = datetime.strptime(tags["GPSDateStamp"].strip("\0 "), "%Y:%m:%d")
        # A receiver with no fix gives the first day that it knows.
        if day.year > 1980:
            return day + timedelta(hours=_from_sixtieths(tags["GPSTimeStamp"]))
    return None


def _position(tags: Json) -> Json | None:
    with suppress(KeyError, ValueError, TypeError, ArithmeticError):
        longitude, latitude = (
            _from_sixtieths(tags[key]) * (-1 if tags[f"{key}Ref"][:1] in ("W", "S") else 1)
            for key in ("GPSLongitude", "GPSLatitude")
        )
        if abs(longitude) <= 180 and abs(latitude) <= 90 and (longitude or latitude):
            return {"type": "Point", "coordinates": [round(longitude, 6), round(latitude, 6)]}
    return None


def _from_sixtieths(parts: Any) -> float:
    """Adds up degrees or hours, minutes and seconds."""
    return float(sum(float(part) / 60**at for at, part in enumerate(parts)))
