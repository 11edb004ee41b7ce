"""RFC 7946 geometries: their faults and their extent. They stay plain JSON."""

from collections.abc import Iterator
from typing import Any

from dataprovider.formats.faults import FieldPath, not_one_of
from dataprovider.formats.json import items, member
from dataprovider.oais.part import is_number

Faults = Iterator[tuple[FieldPath, str]]
Box = tuple[float, float, float, float]  # west, south, east, north

# What each level of `coordinates` holds, from the outside in, above the positions.
_LEVELS = {
    "Point": (),
    "MultiPoint": ("list",),
    "LineString": ("line",),
    "MultiLineString": ("list", "line"),
    "Polygon": ("list", "ring"),
    "MultiPolygon": ("list", "list", "ring"),
}
_TYPES = {name.lower(): name for name in (*_LEVELS, "GeometryCollection", "Unlocated")}
_WGS84 = ("WGS84", "WGS_84", "CRS84", ":4326")


def type_of(geometry: object) -> str | None:
    """The standard spelling of a geometry's type."""
    return _TYPES.get(str(member(geometry, "type")).lower())


def is_wgs84(feature: object) -> bool:
    """Whether coordinates are Earth's longitudes and latitudes, as they are with no `crs`."""
    crs = member(feature, "geometry", "crs") or member(feature, "crs") or "WGS84"
    return str(member(crs, "properties", "name") or crs).upper().endswith(_WGS84)


def faults(feature: object) -> Faults:
    """All that is wrong with a feature's `geometry` and `bbox`."""
    geometry, box = member(feature, "geometry"), member(feature, "bbox")
    if geometry is not None:
        yield from _geometry_faults(geometry, ("geometry",), is_wgs84(feature))
    if box is not None:
        yield from _box_faults(box, ("bbox",), is_wgs84(feature))


def _geometry_faults(geometry: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not isinstance(geometry, dict):
        yield path, "must be a GeoJSON geometry or null."
        return
    kind = type_of(geometry)
    if kind is None:
        yield (*path, "type"), not_one_of(geometry.get("type"), _TYPES.values(), "a geometry type")
    elif kind == "GeometryCollection":
        if not isinstance(geometry.get("geometries"), list):
            yield (*path, "geometries"), "must be a list."
        for index, inner in enumerate(items(geometry, "geometries")):
            yield from _geometry_faults(inner, (*path, "geometries", index), wgs84)
    elif kind in _LEVELS:
        coordinates = geometry.get("coordinates")
        yield from _level_faults(coordinates, _LEVELS[kind], (*path, "coordinates"), wgs84)
    if geometry.get("bbox") is not None:
        yield from _box_faults(geometry["bbox"], (*path, "bbox"), wgs84)


def _level_faults(value: Any, levels: tuple[str, ...], path: FieldPath, wgs84: bool) -> Faults:
    if not levels:
        yield from _position_faults(value, path, wgs84)
    elif not isinstance(value, list):
        yield path, "must be a list."
    else:
        if levels[0] == "line" and len(value) < 2:
            yield path, "a line needs at least two positions."
        if levels[0] == "ring" and len(value) < 4:
            yield path, "a ring needs at least four positions."
        if levels[0] == "ring" and value and value[0] != value[-1]:
            yield path, "the ring is not closed: its last position must repeat the first."
        for index, inner in enumerate(value):
            yield from _level_faults(inner, levels[1:], (*path, index), wgs84)


def _are_coordinates(value: Any) -> bool:
    return isinstance(value, list) and all(is_number(n) and abs(n) < 1e300 for n in value)


def _position_faults(position: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not _are_coordinates(position) or len(position) < 2:
        yield path, "a position is a list of two or three numbers."
    elif wgs84:
        if abs(position[0]) > 180:
            yield path, f"longitude {position[0]} is out of the range -180 to 180."
        if abs(position[1]) > 90:
            yield path, f"latitude {position[1]} is out of the range -90 to 90."


def _box_faults(box: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not _are_coordinates(box) or len(box) not in (4, 6):
        yield path, "must be four or six numbers: west, south, east, north."
        return
    low, high = box[: len(box) // 2], box[len(box) // 2 :]
    yield from _position_faults(low, path, wgs84)
    yield from _position_faults(high, path, wgs84)
    if low[1] > high[1]:
        yield path, "its south is above its north."


def lines(geometry: object) -> Iterator[list[list[float]]]:
    """The rings, lines and lone points of a valid geometry, each as a list of positions."""
    kind = type_of(geometry)
    if kind == "GeometryCollection":
        for inner in items(geometry, "geometries"):
            yield from lines(inner)
    elif kind in _LEVELS:
        found = [member(geometry, "coordinates")]
        for _ in range(_LEVELS[kind].count("list")):
            found = [inner for outer in found for inner in outer]
        yield from ([[point] for point in found] if kind.endswith("Point") else found)


def extent(feature: object) -> Box | None:
    """A feature's `bbox`, or else its geometry's. West is above east across the antimeridian."""
    geometry = member(feature, "geometry")
    if box := member(feature, "bbox") or member(geometry, "bbox"):
        half = len(box) // 2
        return float(box[0]), float(box[1]), float(box[half]), float(box[half + 1])
    if not geometry or not (positions := [at for line in lines(geometry) for at in line]):
        return None
    xs, ys = [float(at[0]) for at in positions], [float(at[1]) for at in positions]
    return min(xs), min(ys), max(xs), max(ys)
