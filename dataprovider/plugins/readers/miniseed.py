"""Reads seismic records in miniSEED 2 or 3. They hold no position."""

import math
import re
from typing import ClassVar

from dataprovider import clock
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import library
from dataprovider.plugins.observation import Observation

# Version 2 has no signature. It starts with a sequence number, a mark of quality and the station's
# codes, and then has the date, the hour, the minute and the second.
_START = re.compile(
    rb"MS\x03|[\d \x00]{6}[DRQM][ \x00][ -~\x00]{12}"
    rb"([\x07\x08].|.[\x07\x08])..[\x00-\x17][\x00-\x3b][\x00-\x3c]",
    re.DOTALL,
)


class MiniseedReader(Plugin, name="miniseed"):
    """Reads the times of the first and last samples of a miniSEED file."""

    format: ClassVar[str] = "miniSEED"
    reserve: ClassVar[int] = 1

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not _START.match(head):
            return None
        pymseed = library("pymseed", self.format)
        first, last, sources = math.inf, -math.inf, set()
        # The library applies any correction of the clock that a record still needs.
        with pymseed.MS3Record.from_file(str(file.path)) as records:
            for record in records:
                if record.samplecnt:
                    first, last = min(first, record.starttime), max(last, record.endtime)
                    sources.add(record.sourceid)
        if not sources:
            return Observation(notes=["it has no samples"])
        stations = {".".join(source.removeprefix("FDSN:").split("_")[:2]) for source in sources}
        return Observation(
            start=clock.exact_iso(first / clock.NANOSECONDS),
            end=clock.exact_iso(last / clock.NANOSECONDS),
            platform=stations.pop() if len(stations) == 1 else None,
        )
