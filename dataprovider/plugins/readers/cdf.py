"""Reads NASA's Common Data Format, by the ISTP guidelines. Its files get no footprint."""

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
        moments = [moment for axis in _time_axes(data) for moment in _extremes(cdflib, data, axis)]
        attributes = {
            key.lower(): str(entries[0]) for key, entries in data.globalattsget().items() if entries
        }
        return Observation(
            start=min(moments, default=None),
            end=max(moments, default=None),
            platform=attributes.get("source_name"),
            instruments=[attributes.get("descriptor", "")],
            mime_type="application/x-cdf",
        )


def _length(file: File, head: bytes) -> int:
    """Returns the length in bytes that the file must have, according to its own records."""
    size = 8 if head.startswith(_VERSION_3) else 4  # This is the size of an offset, in bytes.
    if head[4:8] == _COMPRESSED:
        return 8 + int.from_bytes(head[8 : 8 + size])
    # The global descriptor record holds the offset of the end of the file, at this position.
    at = int.from_bytes(head[12 + size : 12 + 2 * size]) + 4 + 4 * size
    with file.open() as stream:
        stream.seek(min(at, file.size))
        return max(at + size, int.from_bytes(stream.read(size)))


def _time_axes(data: Any) -> list[str]:
    """Returns the names of the time variables that the data depends on.

    That leaves out the times of flags and settings. If the data names no time variable, the result
    is all those that vary from record to record.
    """
    contents = data.cdf_info()
    names = [*contents.zVariables, *contents.rVariables]
    times = [name for name in names if data.varinq(name).Data_Type in (_EPOCH, _EPOCH16, _TT2000)]
    every = (data.varattsget(name) for name in names)
    used = {
        str(attributes.get("DEPEND_0"))
        for attributes in every
        if str(attributes.get("VAR_TYPE")).strip().lower() == "data"
    }
    return [name for name in times if name in used] or [
        name for name in times if data.varinq(name).Rec_Vary
    ]


def _extremes(cdflib: Any, data: Any, axis: str) -> Iterator[datetime]:
    """Yields the earliest and the latest valid time in each batch of a variable's records."""
    import numpy

    from dataprovider.plugins.metadata import strays

    variable, attributes = data.varinq(axis), data.varattsget(axis)
    # These ranges leave out the fill and pad values, which lie in the years 0, 1707 or 9999.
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
        valid = [numpy.ravel(attributes.get(key, []))[:1].real for key in ("VALIDMIN", "VALIDMAX")]
        if known.size and all(end.size and end.dtype.kind in "iuf" for end in valid):
            trusted = float(valid[0][0]), float(valid[1][0])
            # The declared range is often the mission's as it was planned, and is long out of date.
            least, most = strays.limits_of_valid_times(known.real.astype("f8"), trusted) or (
                strays.EVERYTHING
            )
            known = known[(known.real >= least) & (known.real <= most)]
        if known.size:
            ends = cdflib.cdfepoch.to_datetime(numpy.array([known.min(), known.max()]))
            yield from ends.astype("datetime64[us]").tolist()
