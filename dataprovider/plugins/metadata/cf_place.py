"""Finds the footprint of a file that follows the CF (Climate and Forecast) conventions.

The data may be a grid, a swath, a track or a set of stations. In this module, `every` is all the
file's variables, and `own` leaves out the empty ones and those that are another's cell bounds.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy

from dataprovider.formats.json import Json
from dataprovider.oais import footprints
from dataprovider.oais.footprints import Shape
from dataprovider.plugins.metadata import acdd, grids, strays
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.metadata.variables import Values, Variable, bounds_of, coordinates_among

# This is a footprint, and the size of a grid cell in degrees. The size is 0 if it is not known.
Located = tuple[Shape, float]

_RADII = ("earth_radius", "semi_major_axis")
_METRES = {"km": 1000, "kilometer": 1000, "kilometre": 1000, "m": 1, "meter": 1, "metre": 1}
_SYSTEMS = ("crs_wkt", "spatial_ref", "proj4text", "proj4", "proj4_params", "epsg_code")
_FEATURES, _MOST_TRACKS, _MOST_FACES = ("point", "timeseries", "trajectory", "profile"), 200, 12
_SAMPLE = 128  # About this many rows and columns of a swath are read.


def is_on_earth(every: list[Variable], attributes: Json) -> bool:
    """Returns False if the file names another body, or gives a radius that is not the Earth's."""
    body = acdd.text_of(attributes, "planet", "target_name", "planetary_body") or "earth"
    radii = [
        float(variable.text(key))
        for variable in every
        for key in _RADII
        if re.fullmatch(r"[\d.e+]+", variable.text(key))
    ]
    systems = [
        crs
        for variable in every
        if (crs := variable.text("crs_wkt") or variable.text("spatial_ref"))
    ]
    return (
        body.lower() == "earth"
        and all(grids.is_earths(radius) or grids.is_earths(radius * 1000) for radius in radii)
        and not any(map(grids.is_of_another_body, systems))
    )


def footprint(every: list[Variable], attributes: Json) -> Located | None:
    """Returns the footprint that the coordinates give, or None if they give none.

    A single latitude and longitude are tried last, because in a file that also has a grid they are
    the position of the satellite.
    """
    own = coordinates_among(every)
    pairs = [
        (x, y)
        for x in _named(own, "longitude", "e")
        for y in _named(own, "latitude", "n")
        if _go_together(x, y)
    ]
    pairs.sort(key=lambda pair: -pair[0].size * pair[1].size)
    are_features = (acdd.text_of(attributes, "featuretype") or "").lower().startswith(_FEATURES)

    def of_each_group(are_lone: bool) -> Located | None:
        found: dict[str, Located] = {}
        for x, y in (pair for pair in pairs if are_lone != bool(pair[0].axes or pair[1].axes)):
            if x.group not in found and (located := _of_degrees(x, y, every, are_features)):
                found[x.group] = located
        return _together(found.values())

    return of_each_group(are_lone=False) or _of_projection(own) or of_each_group(are_lone=True)


def _together(parts: Iterable[Located | None]) -> Located | None:
    """Joins footprints, and keeps the largest cell size. Returns None if there are none."""
    found = list(filter(None, parts))
    return (footprints.joined(it[0] for it in found), max(it[1] for it in found)) if found else None


def _named(every: list[Variable], name: str, way: str) -> list[Variable]:
    """Returns the variables that hold longitudes or latitudes, as `name` says.

    `way` is "e" or "n", for units such as `degrees_east` and `degrees_north`.
    """

    def is_it(variable: Variable) -> bool:
        units, standard_name = variable.text("units").lower(), variable.text("standard_name")
        if standard_name:
            return standard_name == name
        is_in_degrees = units in ("", "deg", "degree", "degrees")
        return bool(re.fullmatch(rf"degrees?[_ ]?{way}(orth|ast)?", units)) or (
            is_in_degrees and variable.name.lower() in (name, name[:3])
        )

    return list(filter(is_it, every))


def _go_together(x: Variable, y: Variable) -> bool:
    """Returns whether a longitude and a latitude variable can describe the same positions."""
    is_a_box = len(x.axes) <= 1 and len(y.axes) <= 1
    return x.group == y.group and (x.shape == y.shape if x.dimensions == y.dimensions else is_a_box)


def _of_degrees(
    x: Variable, y: Variable, every: list[Variable], are_features: bool
) -> Located | None:
    """Returns the footprint of a longitude and a latitude variable, or None if it is empty.

    With `are_features`, the data is tracks or stations. Each row is then one feature, and the area
    between the rows is not covered.
    """
    layers = x.shape[x.axes[0]] if len(x.axes) > (1 if are_features else 2) else 0
    if 0 < layers <= (_MOST_TRACKS if are_features else _MOST_FACES):
        each = zip(x.layers(), y.layers(), strict=True)
        return _together(_of_degrees(*pair, every, are_features) for pair in each)
    if len(x.axes) > 1 and not are_features:
        shape = grids.of_swath(*_valid(x, y, x.sampled_grid(_SAMPLE), y.sampled_grid(_SAMPLE)))
    elif x.dimensions == y.dimensions:
        is_a_track = any(
            variable.dimensions[-1:] == x.dimensions[-1:] and " since " in variable.text("units")
            for variable in every
        )
        shape = grids.of_points(*_valid(x, y, x.sampled(), y.sampled()), is_a_track)
    else:
        return _of_axes(x, y, every)
    return None if shape is None else (shape, 0)


def _valid(x: Variable, y: Variable, xs: Values, ys: Values) -> tuple[Values, Values]:
    """Returns the positions in degrees, with NaN in both arrays where a position is invalid."""
    xs, ys = _in_degrees(x, xs, 540), _in_degrees(y, ys, 90)
    # If many positions are (0, 0), they are placeholders for land, or for a missing position fix.
    are_zeros = (xs == 0) & (ys == 0)
    is_absent = numpy.isnan(xs + ys) | (are_zeros if are_zeros.sum() > 2 else False)
    return numpy.where(is_absent, numpy.nan, xs), numpy.where(is_absent, numpy.nan, ys)


def _in_degrees(variable: Variable, values: Values, most: float) -> Values:
    """Converts values to degrees east or north. A value beyond plus or minus `most` becomes NaN."""
    if valid := variable.valid_range:
        # Values beyond all bounds go first, so that the placeholders among the rest are few.
        values = numpy.where(abs(values) <= most + 1e-3, values, numpy.nan)
        values = strays.without_placeholders(values, valid)
    values = numpy.degrees(values) if variable.text("units").startswith("rad") else values
    values = -values if re.fullmatch(r"degrees?_(west|south)", variable.text("units")) else values
    return numpy.where(abs(values) <= most + 1e-3, values.clip(-most, most), numpy.nan)


def _of_axes(x: Variable, y: Variable, every: list[Variable]) -> Located | None:
    """Returns the footprint of a grid whose longitudes and latitudes are separate axes."""
    sides = []
    for axis, most in ((x, 540), (y, 90)):
        values = _in_degrees(axis, axis.sampled(), most)
        if bounds := bounds_of(axis, every):
            values = numpy.append(values, _in_degrees(axis, bounds.sampled(), most))
        sides.append(numpy.unique(values[numpy.isfinite(values)]))
    xs, ys = sides
    if not (xs.size and ys.size):
        return None
    steps = [numpy.median(numpy.diff(side)) for side in sides if side.size > 1]
    return grids.of_axes(xs, ys), float(max(steps, default=0))


def _of_projection(own: list[Variable]) -> Located | None:
    """Returns the footprint of a projected or rotated grid, or None if there is no usable one."""
    named = {variable.text("grid_mapping").partition(":")[0] for variable in own}
    mappings = [variable for variable in own if variable.name in named]
    mappings += [
        variable for variable in own if any(map(variable.text, ("grid_mapping_name", *_SYSTEMS)))
    ]
    x, y = _axis(own, "x", "grid_longitude"), _axis(own, "y", "grid_latitude")
    if not (x and y and (mapping := next(iter(mappings), None)) and (crs := _crs(mapping, x))):
        return None
    across, along = (_in_units_of(crs, axis, mapping) for axis in (x, y))
    if not (across and along):
        return None
    (left, right), (bottom, top) = across, along
    shape = grids.of_projected(crs, [(left, bottom), (right, bottom), (right, top), (left, top)])
    cell = (right - left) / x.size / (1 if crs.is_geographic else 111_000)
    return None if shape is None else (shape, cell)


def _axis(own: list[Variable], letter: str, rotated: str) -> Variable | None:
    """Returns a projection's x or y axis, or None. `rotated` is its name in a rotated grid."""
    names = (f"projection_{letter}_coordinate", f"projection_{letter}_angular_coordinate", rotated)
    lines = [variable for variable in own if len(variable.shape) == 1]
    found = [line for line in lines if line.text("standard_name") in names]
    found += [line for line in lines if letter in (line.text("axis").lower(), line.name.lower())]
    return next(iter(found), None)


def _crs(mapping: Variable, x: Variable) -> Any:
    """Returns the pyproj CRS that a grid mapping variable describes, or None if it is unusable."""
    pyproj = library("pyproj")
    for key in _SYSTEMS:
        with suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS(mapping.text(key))
    with suppress(pyproj.exceptions.CRSError, KeyError):
        plain = {
            key: value.tolist() if hasattr(value, "tolist") else value
            for key, value in mapping.attributes.items()
        }
        # These offsets are in the units of the axes, and pyproj needs metres.
        for key in plain.keys() & {"false_easting", "false_northing"}:
            plain[key] = float(plain[key]) * _METRES.get(
                x.text("units").lower().removesuffix("s"), 1
            )
        # Some files give the Earth's radius in kilometres.
        for key in (it for it in plain.keys() & _RADII if grids.is_earths(float(plain[it]) * 1000)):
            plain[key] = float(plain[key]) * 1000
        return pyproj.CRS.from_cf(plain)
    return None


def _in_units_of(crs: Any, axis: Variable, mapping: Variable) -> tuple[float, float] | None:
    """Returns an axis's lowest and highest values in the CRS's units, or None if it has none."""
    units, factor = axis.text("units").lower().removesuffix("s"), 1.0
    if units.startswith("rad") and (height := mapping.text("perspective_point_height")):
        # A geostationary satellite's axes are scan angles. Its height turns them into metres.
        factor = float(height)
    elif units in _METRES and crs.is_projected:
        factor = _METRES[units] / crs.axis_info[0].unit_conversion_factor
    ends = axis.extremes()
    return ends and (ends[0] * factor, ends[1] * factor)
