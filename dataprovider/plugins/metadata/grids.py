"""Makes footprints from the axes of a grid, a projected rectangle, a swath, or points.

`xs` are longitudes and `ys` are latitudes, in degrees. A `system` is a coordinate reference system,
in any form that pyproj accepts.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy
import shapely

from dataprovider.oais import footprints, longitudes
from dataprovider.oais.footprints import Shape
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.metadata.variables import Values

_CYLINDRICAL = re.compile(r"^Mercator|Pseudo Mercator|Cylindrical")
_ALONG_A_SIDE = 100  # Each side of a projected rectangle is sampled at this many points.
_MOST_POINTS, _MOST_STATIONS = 500, 100
_LONGEST_STEP = 10  # A step of more degrees than this along a track is a gap in the track.


def is_earths(radius: float) -> bool:
    """Returns whether a radius in metres is about that of the Earth."""
    return 6.35e6 < radius < 6.40e6


def is_of_another_body(system: Any) -> bool:
    pyproj = library("pyproj")
    with suppress(pyproj.exceptions.CRSError):
        ellipsoid = pyproj.CRS(system).ellipsoid
        return bool(ellipsoid) and not is_earths(ellipsoid.semi_major_metre)
    return False


def of_axes(xs: Values, ys: Values) -> Shape:
    """Returns the box around a grid's axes.

    The box goes right round the Earth, unless one gap in the longitudes is clearly the widest.
    """
    west, east = longitudes.covering((x, x) for x in xs.tolist())
    gaps = numpy.diff(numpy.sort((xs - west + 1e-9) % 360))
    if gaps.size > 1 and (west - east) % 360 < 1.5 * gaps.max():
        west, east = -180, 180
    return footprints.of_box(west, float(ys.min()), east, float(ys.max()))


def of_points(xs: Values, ys: Values, is_a_track: bool) -> Shape | None:
    """Returns lines for a track, points for a few stations, and otherwise a box.

    A track with too many gaps is treated as stations. Returns None if no position is valid.
    """
    points = numpy.column_stack([xs, ys])[numpy.isfinite(xs)]
    if not points.size:
        return None
    steps = abs((numpy.diff(points, axis=0) + 180) % 360 - 180)
    steps[:, 0] *= numpy.cos(numpy.radians(points[1:, 1]))
    gaps = numpy.flatnonzero(steps.max(axis=1, initial=0) > _LONGEST_STEP) + 1
    if is_a_track and len(gaps) <= len(points) // 20:
        lines = [footprints.of_line(segment.tolist()) for segment in numpy.split(points, gaps)]
        return _simplified(footprints.joined(lines))
    if len(stations := numpy.unique(points, axis=0)) <= _MOST_STATIONS:
        return footprints.union(footprints.of_line([station]) for station in stations.tolist())
    return of_axes(points[:, 0], points[:, 1])


def of_projected(system: Any, corners: Sequence[tuple[float, float]]) -> Shape | None:
    """Returns the part of a projected rectangle that is on the Earth, or None if no part is.

    The corners of a satellite's image of the full disk, for example, lie in space.
    """
    pyproj = library("pyproj")
    crs, ring = pyproj.CRS(system), numpy.array([*corners, corners[0]], dtype="f8")
    if not crs.ellipsoid or is_of_another_body(crs):
        return None
    pyproj.network.set_network_enabled(False)
    goes_past_180 = bool(_CYLINDRICAL.search(getattr(crs.coordinate_operation, "method_name", "")))
    transformer = pyproj.Transformer.from_crs(
        crs, "OGC:CRS84", always_xy=True, force_over=goes_past_180
    )
    if crs.is_geographic and not crs.is_derived and crs.prime_meridian.longitude == 0:
        on_earth = shapely.Polygon(ring).intersection(shapely.box(-540, -90, 540, 90))
        return footprints.cut(on_earth if on_earth.area else shapely.MultiPoint(ring).convex_hull)

    def are_on_earth(points: Values) -> Any:
        back = transformer.transform(*transformer.transform(*points.T), direction="INVERSE")
        errors = numpy.column_stack(back) - points
        errors = (errors + 180) % 360 - 180 if crs.is_geographic else errors
        return numpy.hypot(*errors.T) <= max(numpy.ptp(ring, axis=0).max() / 1000, 0.01)

    shares = numpy.linspace(0, 1, _ALONG_A_SIDE + 1)[:-1, None]
    edge = numpy.vstack([ring[at] + shares * (ring[at + 1] - ring[at]) for at in range(4)])
    middle = ring[:4].mean(axis=0)
    if not are_on_earth(edge).all():
        within = numpy.vstack([middle + share * (edge[::4] - middle) for share in shares[::4]])
        if not (seen := within[are_on_earth(within)]).size:
            return None
        middle = seen.mean(axis=0)
        near, far = numpy.tile(middle, (len(edge), 1)), edge
        # Bisect along each ray from the middle, to find the edge of the Earth.
        for _ in range(40):
            is_on = are_on_earth(halfway := (near + far) / 2)[:, None]
            near, far = numpy.where(is_on, halfway, near), numpy.where(is_on, far, halfway)
        edge = near
    outline = numpy.column_stack(transformer.transform(*edge.T)).tolist()
    return _simplified(footprints.of_outline(outline, transformer.transform(*middle)))


def of_tie_points(system: Any, points: Sequence[tuple[float, float, float, float]]) -> Shape | None:
    """Returns the outline through the tie points that lie on the rim of an image.

    Each point is a column, a row, an x and a y. Returns None if the system is not of the Earth, or
    if the rim has fewer than three points.
    """
    pyproj = library("pyproj")
    if not pyproj.CRS(system).ellipsoid or is_of_another_body(system):
        return None
    pyproj.network.set_network_enabled(False)
    transformer = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    rim = shapely.MultiPoint([point[:2] for point in points]).convex_hull.boundary
    along = {
        rim.project(at): point[2:]
        for point in points
        if rim.distance(at := shapely.Point(point[:2])) < 1
    }
    outline = [transformer.transform(*along[at]) for at in sorted(along)]
    return footprints.of_outline(outline) if len(outline) > 2 else None


def of_swath(xs: Values, ys: Values) -> Shape | None:
    """Returns the footprint of rows and columns of positions, or None if all are missing.

    A missing position is NaN.
    """
    grid = numpy.stack([xs, ys], axis=-1)
    if _goes_right_round(xs[len(xs) // 2]):
        return _of_cells(numpy.concatenate([grid, grid[:, :1]], axis=1))
    if numpy.isfinite(xs).all():
        edge = numpy.vstack([grid[0, :-1], grid[:-1, -1], grid[-1, :0:-1], grid[:0:-1, 0]])
        shape = footprints.of_outline(edge.tolist(), grid[len(xs) // 2, xs.shape[1] // 2].tolist())
        inner = shapely.intersects_xy(shape, (xs[1:-1, 1:-1] + 180) % 360 - 180, ys[1:-1, 1:-1])
        # The outline must hold the inner positions. It does not if an orbit crosses its own start.
        if not inner.size or inner.mean() > 0.99:
            return _simplified(shape)
    return _of_cells(grid)


def _goes_right_round(row: Values) -> bool:
    steps = (numpy.diff(numpy.append(row, row[0])) + 180) % 360 - 180
    return bool(abs(steps[:-1].sum()) > 300 and abs(steps[-1]) <= 1.5 * abs(steps[:-1]).max())


def _of_cells(grid: Values) -> Shape | None:
    """Returns the union of a swath's cells or, if none is whole, the footprint of its points."""
    corners = (grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1])
    cells = numpy.stack(corners, axis=2).reshape(-1, 4, 2)
    if not (cells := cells[numpy.isfinite(cells).all(axis=(1, 2))]).size:
        return of_points(grid[..., 0].ravel(), grid[..., 1].ravel(), is_a_track=False)
    cells[..., 0] -= 360 * numpy.round((cells[..., 0] - cells[:, :1, 0]) / 360)
    is_polar = numpy.ptp(cells[..., 0], axis=1) > 90
    polar = [footprints.of_outline(cell.tolist()) for cell in cells[is_polar]]
    others = shapely.union_all(shapely.convex_hull(shapely.multipoints(cells[~is_polar])))
    whole = footprints.union([footprints.cut(others), *polar])
    seamless = whole.buffer(0.01, join_style="mitre").buffer(-0.01, join_style="mitre")
    return _simplified(seamless.intersection(footprints.WORLD) if whole.area else whole)


def _simplified(shape: Shape) -> Shape:
    """Simplifies a shape, more and more coarsely, aiming at `_MOST_POINTS` points or fewer."""
    tolerance = min(shape.length / 20_000, 0.02)
    simple = shape.simplify(tolerance)
    while shapely.get_num_coordinates(simple) > _MOST_POINTS and 0 < tolerance < 1:
        simple = shape.simplify(tolerance := tolerance * 2)
    return simple
