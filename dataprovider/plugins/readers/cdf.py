"""NASA's Common Data Format, by the ISTP guidelines. Its files get no footprint."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, ClassVar

from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import library, require_size
from dataprovider.plugins.observation import Observation

_VERSION_3, _OLDER = b"\xcd\xf3\0\1", (b"\xcd\xf2\x60\2", b"\0\0\xff\xff\0\0\xff\xff")
_COMPRESSED = b"\xcc\xcc\0\1"
_EPOCH, _EPOCH16, _TT2000 = 31, 32, 33
_RECORDS_AT_ONCE = 1_000_000


class CdfReader(Plugin, name="cdf"):
    """Reads the time axes and attributes of an ISTP CDF file."""

    format: ClassVar[str] = "CDF"

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not head.startswith((_VERSION_3, *_OLDER)):
            return None
        cdflib = library("cdflib", self.format)
        require_size(file, _length(file, head))
        data = cdflib.CDF(file.path, string_encoding="latin-1")
        moments = [it for axis in _time_axes(data) for it in _extremes(cdflib, data, axis)]
        attributes = {key.lower(): str(it[0]) for key, it in data.globalattsget().items() if it}
        return Observation(
            start=min(moments, default=None),
            end=max(moments, default=None),
            platform=attributes.get("source_name"),
            instruments=[attributes.get("descriptor", "")],
            mime_type="application/x-cdf",
        )


def _length(file: File, head: bytes) -> int:
    size = 8 if head.startswith(_VERSION_3) else 4  # of an offset
    if head[4:8] == _COMPRESSED:
        return 8 + int.from_bytes(head[8 : 8 + size])
    at = int.from_bytes(head[12 + size : 12 + 2 * size]) + 4 + 4 * size  # in the global descriptor
    with file.open() as stream:
        stream.seek(min(at, file.size))
        return max(at + size, int.from_bytes(stream.read(size)))


def _time_axes(data: Any) -> list[str]:
    """Those that the data depend on, and not those of flags and settings."""
    contents = data.cdf_info()
    names = [*contents.zVariables, *contents.rVariables]
    times = [it for it in names if data.varinq(it).Data_Type in (_EPOCH, _EPOCH16, _TT2000)]
    every = (data.varattsget(name) for name in names)
    used = {
        str(it.get("DEPEND_0")) for it in every if str(it.get("VAR_TYPE")).strip().lower() == "data"
    }
    return [it for it in times if it in used] or [it for it in times if data.varinq(it).Rec_Vary]


def _extremes(cdflib: Any, data: Any, axis: str) -> Iterator[datetime]:
    import numpy

    variable, attributes = data.varinq(axis), data.varattsget(axis)
    # Fill and pad values lie in the years 0, 1707 or 9999.
    low, high = {_EPOCH: (6e13, 7e13), _EPOCH16: (6e10, 7e10), _TT2000: (-3e18, 6e18)}[
        variable.Data_Type
    ]
    for first in range(0, variable.Last_Rec + 1, _RECORDS_AT_ONCE):
        last = min(first + _RECORDS_AT_ONCE - 1, variable.Last_Rec)
        values = numpy.ravel(data.varget(axis, startrec=first, endrec=last))
        known = values[
            (values.real > low)
            & (values.real < high)
            & ~numpy.isin(values, attributes.get("FILLVAL", []))
        ]
        if known.size:
            ends = cdflib.cdfepoch.to_datetime(numpy.array([known.min(), known.max()]))
            yield from ends.astype("datetime64[us]").tolist()
