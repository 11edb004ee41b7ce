"""Reads NetCDF files, by the CF and ACDD conventions."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import library, require_size
from dataprovider.plugins.metadata.hdf5 import is_hdf5
from dataprovider.plugins.metadata.summing_up import NETCDF
from dataprovider.plugins.observation import Observation

CLASSIC = (b"CDF\1", b"CDF\2", b"CDF\5")


class NetcdfReader(Plugin, name="netcdf"):
    """Reads the coordinates and attributes of a NetCDF file."""

    format: ClassVar[str] = "NetCDF"

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        is_classic = head.startswith(CLASSIC)
        if not (is_classic or is_hdf5(head)):
            return None
        netcdf4 = library("netCDF4", self.format)
        from dataprovider.plugins.metadata import cf, classic_netcdf

        if is_classic:
            with file.open() as stream:
                require_size(file, classic_netcdf.length_of(stream))
        with netcdf4.Dataset(file.path) as data:
            variables = [
                cf.Variable(
                    group.path,
                    name,
                    array.dimensions,
                    array.shape,
                    _attributes(array),
                    partial(_values, array),
                )
                for group in _groups(data)
                for name, array in group.variables.items()
                if array.shape == () or getattr(array.dtype, "kind", "") in ("i", "u", "f")
            ]
            told = cf.observation(variables, _attributes(data))
            is_netcdf = is_classic or file.name.endswith((".nc", ".nc4")) or _is_netcdf4(data)
        if not (is_netcdf or told.start or told.end or told.notes):
            told = replace(told, notes=["it is HDF5, and has no time by the conventions of NetCDF"])
        return replace(told, mime_type=NETCDF if is_netcdf else None)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _attributes(holder: Any) -> Json:
    found = {}
    for name in holder.ncattrs():
        with suppress(KeyError):  # The library cannot read attributes of some types.
            found[name] = holder.getncattr(name)
    return found


def _values(variable: Any, index: Any) -> Any:
    import numpy

    from dataprovider.plugins.metadata.variables import decoded

    # The library would also mask what is outside the valid range, which is often wrong.
    variable.set_auto_maskandscale(False)
    raw, attributes = numpy.asarray(variable[index or ...]), _attributes(variable)
    if raw.dtype.kind not in "iuf":
        return numpy.full(raw.shape, numpy.nan)
    unwritten = library("netCDF4").default_fillvals.get(raw.dtype.str[1:])
    return decoded(raw, attributes, unwritten if raw.dtype.itemsize > 1 else None)


def _is_netcdf4(data: Any) -> bool:
    """Returns False for an HDF5 file that is not NetCDF-4.

    The library opens such files too, and makes up names for their dimensions.
    """
    names = [name for group in _groups(data) for name in group.dimensions]
    return not any(name.startswith("phony_dim") for name in names)
