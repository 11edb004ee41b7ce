"""Reads the products of GPM and TRMM, the precipitation missions, in HDF5 or NetCDF."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, ClassVar

from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata import hdf5
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.observation import Observation
from dataprovider.plugins.readers.netcdf import CLASSIC

_PARTS = ("Year", "Month", "DayOfMonth", "Hour", "Minute", "Second", "MilliSecond")


class GpmReader(Plugin, name="gpm"):
    """Reads the times of a granule's scans, or else of its `FileHeader`."""

    format: ClassVar[str] = "GPM"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        scans = []
        if head.startswith(CLASSIC):
            with library("netCDF4", self.format).Dataset(file.path) as data:
                header = str(getattr(data, "FileHeader", ""))
        elif hdf5.is_hdf5(head):
            with hdf5.opened(file) as data:
                header = hdf5.attribute(data, "/", "FileHeader")
                # A cut of a granule keeps the header of the whole, so the scans come first.
                scans = list(_scan_times(data)) if header else []
        else:
            return None
        values = dict(re.findall(r"(\w+)=([^;\n]*)", header))
        if "StartGranuleDateTime" not in values:
            return None
        return Observation(
            start=min(scans, default=values["StartGranuleDateTime"]),
            end=max(scans, default=values.get("StopGranuleDateTime")),
            platform=values.get("SatelliteName"),
            instruments=[values.get("InstrumentName", "")],
        )


def _scan_times(data: Any) -> Iterator[datetime]:
    """Yields the time of each scan of each swath. A scan that is missing has fill values."""
    names: list[str] = []
    data.visit(names.append)
    for name in (name for name in names if re.search("ScanTime[/_]Year$", name)):
        parts = [name.removesuffix("Year") + part for part in _PARTS]
        columns = [data[part][()].ravel().tolist() for part in parts if part in data]
        scans = zip(*columns, strict=False) if len(columns) >= 5 else ()
        for year, month, day, hour, minute, *rest in scans:
            with suppress(ValueError, TypeError):
                seconds = sum(max(value, 0) / 1000**at for at, value in enumerate(rest))
                yield datetime(year, month, day, hour, minute) + timedelta(seconds=seconds)
