"""Reads weather radar files in ODIM, the OPERA Data Information Model for HDF5."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any, ClassVar

from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata import hdf5
from dataprovider.plugins.observation import Observation


class OdimReader(Plugin, name="odim"):
    """Reads the times of a radar's scans, and its site or the corners of a composite."""

    format: ClassVar[str] = "ODIM"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not hdf5.is_hdf5(head):
            return None
        with hdf5.opened(file) as data:
            if not (hdf5.attribute(data, "what", "object") and "where" in data):
                return None
            scans = [f"{name}/what" for name in data if re.fullmatch(r"dataset\d+", name)]
            times = [_time(data, scan, side) for scan in scans for side in ("start", "end")]
            known = list(filter(None, times)) or list(filter(None, [_time(data, "what", "")]))
            source = dict(re.findall(r"(\w+):([^,;]+)", hdf5.attribute(data, "what", "source")))
            return Observation(
                start=min(known, default=None),
                end=max(known, default=None),
                geometry=_place(data),
                platform=source.get("NOD") or source.get("PLC"),
            )


def _time(data: Any, group: str, side: str) -> datetime | None:
    day, hour = (hdf5.attribute(data, group, side + key) for key in ("date", "time"))
    with suppress(ValueError):
        return datetime.strptime(f"{day}T{hour}", "%Y%m%dT%H%M%S")
    return None


def _place(data: Any) -> Json | None:
    from dataprovider.oais import footprints

    def position(prefix: str) -> list[float]:
        return [float(hdf5.attribute(data, "where", prefix + axis)) for axis in ("lon", "lat")]

    with suppress(ValueError):
        corners = [position(f"{corner}_") for corner in ("LL", "LR", "UR", "UL")]
        return footprints.as_geojson(footprints.of_outline(corners))
    with suppress(ValueError):
        return {"type": "Point", "coordinates": position("")}
    return None
