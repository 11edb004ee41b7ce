"""Parses the times and places that people give to search by."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from dataprovider import clock
from dataprovider.errors import BadInput, Problem
from dataprovider.formats import json
from dataprovider.oais import geometry
from dataprovider.oais.longitudes import wrapped
from dataprovider.oais.observed import Period

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape

_FORMS = "Write 2024, 2024-06, 2024-06-01, 2024-06-01T12:00Z or START/END."
EVER = 1e12  # An open end of a period is this many seconds before or after 1970.


def parse_observed(text: str) -> Period:
    """Parses a year, a month, a day or a time, or a range `START/END`.

    In a range, `..` or nothing stands for an open end.
    """
    with_dashes = re.sub(r"(?<![^/\s])(\d{4})(\d\d)(\d\d)(?![^/\s])", r"\1-\2-\3", text)
    start, slash, end = (part.strip() for part in with_dashes.partition("/"))
    if (slash and not re.match(r"(\d{4}(-|\Z)|\.\.\Z|\Z)", end)) or "/" in end:
        raise BadInput(f'"{text}" is not a time. {_FORMS}')
    try:
        first = -EVER if slash and start in ("", "..") else clock.parse_period(start)[0]
        last = EVER if slash and end in ("", "..") else clock.parse_period(end or start)[1]
    except ValueError as error:
        raise BadInput(f"{str(error).partition(' Write')[0]} {_FORMS}") from None
    if first > last:
        raise BadInput(f'"{text}" ends before it starts.')
    return first, last


def parse_box(text: str) -> geometry.Box:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise BadInput(f'"{text}" is not a box. Write WEST,SOUTH,EAST,NORTH in degrees.') from None
    for _, fault in geometry.faults({"bbox": [west, south, east, north]}):
        raise BadInput(f'"{text}" is not a box: {fault}')
    return west, south, east, north


def parse_box_of_a_map(text: str) -> geometry.Box:
    """Does as `parse_box`, but a map that is panned or zoomed out may reach beyond 180 degrees."""
    with suppress(ValueError):
        west, south, east, north = map(float, text.split(","))
        if -360 <= west <= east <= 360 and (west < -180 or east > 180):
            west, east = (-180, 180) if east - west >= 360 else (wrapped(west), wrapped(east))
            text = f"{west},{south},{east},{north}"
    return parse_box(text)


def geometries_in(document: object) -> Iterator[json.Json]:
    """Yields the geometries in a GeoJSON geometry, feature or feature collection.

    Raises Problem if one is invalid, or is not in WGS84.
    """
    for feature in json.items(document, "features") or [document]:
        if not (geometry.is_wgs84(feature) and geometry.is_wgs84(document)):
            raise Problem("its `crs` is not WGS84. Save it in longitude and latitude")
        if own := feature if geometry.type_of(feature) else json.member(feature, "geometry"):
            yield geometry.checked_for_shape(own)


def parse_shape(document: object, name: str) -> "Shape":
    """Returns the union of a GeoJSON document's geometries. `name` is for error messages."""
    from dataprovider.oais import footprints

    try:
        shapes = list(map(footprints.of_geometry, geometries_in(document)))
    except Problem as problem:
        raise BadInput(f"{name}: {problem}") from None
    if (shape := footprints.union(shapes)).is_empty:
        raise BadInput(f"{name} holds no GeoJSON geometry.")
    return shape


def parse_plain_shape(given: json.Json, name: str) -> "Shape":
    """Parses a geometry as RFC 7946 reads it: each edge is straight on a flat map.

    So an edge from -170 to 170 degrees does not cross the antimeridian.
    """
    import shapely

    try:
        shape = shapely.from_geojson(json.dumps(given))
    except (shapely.errors.ShapelyError, TypeError) as error:
        raise BadInput(f"{name}: {error}") from None
    if shape.is_empty:
        raise BadInput(f"{name}: it is empty.")
    for part in shapely.get_parts(shape):
        if not part.is_valid:
            raise BadInput(f"{name}: {shapely.is_valid_reason(part)}.")
    return shapely.union_all(shapely.get_parts(shapely.force_2d(shape)))
