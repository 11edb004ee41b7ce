"""Reads the time, place and platform from a file's global attributes.

The attributes follow ACDD (the Attribute Convention for Data Discovery) or its forerunners.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

from dataprovider import clock
from dataprovider.errors import Problem
from dataprovider.formats import dates, json
from dataprovider.oais.geometry import Box
from dataprovider.plugins.observation import Observation

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape

_SIDES = (
    ("geospatial_lon_min", "westernmost_longitude"),
    ("geospatial_lat_min", "southernmost_latitude"),
    ("geospatial_lon_max", "easternmost_longitude"),
    ("geospatial_lat_max", "northernmost_latitude"),
)
_DURATION = re.compile(
    r"P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?"
)
_NO_NAME = ("", "none", "n/a", "na", "unknown", "not applicable")


def observation(attributes: Mapping[str, Any]) -> Observation:
    """Returns the time, platform and instruments that the attributes give.

    The result has no geometry. The caller decides whether to trust `box` or `outline`.
    """
    start, end = (_time(attributes, f"time_coverage_{side}") for side in ("start", "end"))
    if not (start or end):
        # GHRSST has these names. Elsewhere they may hold a bare hour, which is not read.
        pair = [_time(attributes, key) or "" for key in ("start_time", "stop_time")]
        start, end = pair if all(len(text) > len("2024-06-01") for text in pair) else (None, None)
    end = end or _after(start, text_of(attributes, "time_coverage_duration"))
    written = {
        key: text_of(attributes, key) for key in ("time_coverage_start", "time_coverage_end")
    }
    notes = [
        f'its {key} "{text[:60]}" is not read'
        for key, text in written.items()
        if text and not _time(attributes, key)
    ]
    if start and end and clock.parse_period(start)[0] > clock.parse_period(end)[1]:
        notes.append(f"its attributes end at {end}, before their start at {start}")
        start = end = None
    instruments = _name(attributes, "instrument", "sensor", "instruments") or ""
    return Observation(
        start=start,
        end=end,
        platform=_name(attributes, "platform", "platform_id", "satellite"),
        instruments=instruments.split(","),
        notes=notes,
    )


def box(attributes: Mapping[str, Any]) -> Box | None:
    """Returns the bounding box, or None if it is incomplete, out of range or all zeros."""
    try:
        west, south, east, north = (
            float(text_of(attributes, *keys) or math.nan) for keys in _SIDES
        )
    except ValueError:
        return None
    is_sound = -90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360
    return (west, south, east, north) if is_sound and any((west, south, east, north)) else None


def outline(attributes: Mapping[str, Any]) -> "Shape | None":
    """Returns the shape in `geospatial_bounds`, which is WKT with the latitude first.

    Returns None if the shape is absent, invalid or not in WGS 84, or if there is a usable `box`.
    """
    import shapely

    from dataprovider.oais import footprints

    is_wgs84 = (text_of(attributes, "geospatial_bounds_crs") or "4326").endswith("4326")
    shape = shapely.from_wkt(text_of(attributes, "geospatial_bounds"), on_invalid="ignore")
    # A box is preferred, because writers often put the WKT's coordinates in the wrong order.
    if not (is_wgs84 and shape) or box(attributes):
        return None
    turned = shapely.transform(shape, lambda points: points[:, ::-1])
    with suppress(Problem):
        return footprints.of_geometry(json.loads(shapely.to_geojson(turned).encode()))
    return None


def _after(start: str | None, duration: str | None) -> str | None:
    """Returns `start` plus an ISO 8601 duration, or None if either is absent or unusable."""
    if not (start and (found := _DURATION.fullmatch(duration or "")) and any(found.groups())):
        return None
    years, months, weeks, days, hours, minutes, seconds = map(float, found.groups("0"))
    with suppress(ValueError, OverflowError):
        first = datetime.fromtimestamp(clock.parse_period(start)[0], UTC)
        year, month = divmod(first.year * 12 + first.month - 1 + int(years * 12 + months), 12)
        rest = timedelta(weeks=weeks, days=days, hours=hours, minutes=minutes, seconds=seconds)
        return (first.replace(year=year, month=month + 1) + rest).isoformat()
    return None


def resolution(attributes: Mapping[str, Any]) -> float | None:
    """Returns the time resolution in seconds, or None if the attributes give none.

    Only whole days are counted, and the result is at least one day.
    """
    if found := _DURATION.fullmatch(text_of(attributes, "time_coverage_resolution") or ""):
        counts = zip(found.groups("0")[:4], (366, 31, 7, 1), strict=True)
        return max(sum(int(count) * days for count, days in counts), 1) * clock.DAY
    return None


def text_of(attributes: Mapping[str, Any], *keys: str) -> str | None:
    """Returns the first non-empty attribute among `keys`, or None. Give the keys in lower case."""
    by_lower_case = {key.lower(): value for key, value in attributes.items()}
    for value in (by_lower_case[key] for key in keys if key in by_lower_case):
        if text := (", ".join(map(str, value)) if isinstance(value, list) else str(value)).strip():
            return text
    return None


def _name(attributes: Mapping[str, Any], *keys: str) -> str | None:
    """Returns an attribute's text, or None if it is absent or a placeholder such as "n/a"."""
    name = text_of(attributes, *keys) or ""
    return None if name.lower() in _NO_NAME else name


def _time(attributes: Mapping[str, Any], key: str) -> str | None:
    """Returns an attribute as ISO 8601, or None if it is absent, unreadable or the Unix epoch."""
    written = re.sub(r"\s*(UTC|GMT)$", "Z", text_of(attributes, key) or "")
    written = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", written)
    with suppress(ValueError):
        first, last = clock.parse_period(written)
        return None if first == last == 0 else written
    with suppress(ValueError):
        return dates.as_written(written).isoformat()
    return None
