"""What a file's global attributes claim, by the ACDD convention and its forerunners."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dataprovider import clock
from dataprovider.oais.geometry import Box
from dataprovider.plugins.observation import Observation

_SIDES = (
    ("geospatial_lon_min", "westernmost_longitude"),
    ("geospatial_lat_min", "southernmost_latitude"),
    ("geospatial_lon_max", "easternmost_longitude"),
    ("geospatial_lat_max", "northernmost_latitude"),
)
_DURATION = re.compile(r"P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T.*)?")
_NO_NAME = ("", "none", "n/a", "na", "unknown", "not applicable")


def observation(attributes: Mapping[str, Any]) -> Observation:
    """Less its box, which is for the caller to weigh."""
    start, end = (_time(attributes, f"time_coverage_{it}") for it in ("start", "end"))
    if start and end and clock.parse_period(start)[0] > clock.parse_period(end)[1]:
        start = end = None
    instruments = _name(attributes, "instrument", "sensor", "instruments") or ""
    return Observation(
        start=start,
        end=end,
        platform=_name(attributes, "platform", "platform_id", "satellite"),
        instruments=instruments.split(","),
    )


def box(attributes: Mapping[str, Any]) -> Box | None:
    """None if it is not all there, is out of range, or is all zeros."""
    try:
        west, south, east, north = (
            float(text_of(attributes, *keys) or math.nan) for keys in _SIDES
        )
    except ValueError:
        return None
    is_sound = -90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360
    return (west, south, east, north) if is_sound and any((west, south, east, north)) else None


def resolution(attributes: Mapping[str, Any]) -> float | None:
    """Of time, in seconds: its whole days, or else one day."""
    if found := _DURATION.fullmatch(text_of(attributes, "time_coverage_resolution") or ""):
        counts = zip(found.groups("0"), (366, 31, 7, 1), strict=True)
        return max(sum(int(count) * days for count, days in counts), 1) * clock.DAY
    return None


def text_of(attributes: Mapping[str, Any], *keys: str) -> str | None:
    by_lower_case = {key.lower(): value for key, value in attributes.items()}
    for value in (by_lower_case[key] for key in keys if key in by_lower_case):
        if text := (", ".join(map(str, value)) if isinstance(value, list) else str(value)).strip():
            return text
    return None


def _name(attributes: Mapping[str, Any], *keys: str) -> str | None:
    name = text_of(attributes, *keys) or ""
    return None if name.lower() in _NO_NAME else name


def _time(attributes: Mapping[str, Any], key: str) -> str | None:
    written = re.sub(r"\s*(UTC|GMT)$", "Z", text_of(attributes, key) or "")
    written = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", written)
    with suppress(ValueError):
        first, last = clock.parse_period(written)
        return None if first == last == 0 else written
    return None
