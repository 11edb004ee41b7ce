"""Reads FITS files, by the standard keywords and the usual older ones. They get no footprint."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, ClassVar

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import library, require_size
from dataprovider.plugins.observation import Observation

_OLD_DATE = re.compile(r"(\d\d)/(\d\d)/(\d\d)")  # This is DD/MM/YY, in the 1900s.
# These map each keyword for a date to the keyword that may hold its time of day.
_START = {"DATE-BEG": "TIME-BEG", "DATE-OBS": "TIME-OBS", "DATE_OBS": "TIME_OBS"}
_END = {"DATE-END": "TIME-END", "DATE_END": "TIME_END"}
_DAY_0 = datetime(1858, 11, 17)  # Modified Julian dates count from this day.
# This maps values of TIMESYS to astropy's time scales. GPS time is 19 seconds behind TAI.
_SCALES = {
    "TAI": "tai",
    "IAT": "tai",
    "GPS": "tai",
    "TT": "tt",
    "TDT": "tt",
    "ET": "tt",
    "TDB": "tdb",
}


class FitsReader(Plugin, name="fits"):
    """Reads the headers of a FITS file."""

    format: ClassVar[str] = "FITS"

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not head.startswith(b"SIMPLE  ="):
            return None
        fits = library("astropy.io.fits", self.format)
        with (
            file.path.open("rb") as stream,
            fits.open(stream, disable_image_compression=True) as units,
        ):
            headers = []
            for unit in units:
                place = unit.fileinfo()
                require_size(file, place["datLoc"] + unit.size)
                headers.append(_keywords(unit.header))
            stream.seek(end := place["datLoc"] + place["datSpan"])
            if end < file.size and b"XTENSION".startswith(stream.read(8)):
                raise Problem("it is cut short within a header")
        timed = (
            keywords
            for keywords in headers
            if _time(keywords, _START, "MJD-BEG", "EXPSTART", "MJD-OBS")
        )
        header = headers[0] | next(timed, {})
        start, end = _period(header)
        return Observation(
            start=_in_utc(start, header),
            end=_in_utc(end, header),
            platform=_first(headers, "TELESCOP") or _first(headers, "OBSRVTRY"),
            instruments=[_first(headers, "INSTRUME") or ""],
            mime_type="application/fits",
        )


def _keywords(header: Any) -> Json:
    """Returns a header's values by keyword. Values marked `[ms]` are converted to seconds."""
    found: Json = {}
    for card in header.cards:
        # Old files have cards that do not parse. Most of those are of no use here.
        with suppress(Exception):
            if isinstance(card.value, str | int | float) and card.value != "":
                is_in_ms = card.comment.startswith("[ms]")
                found.setdefault(card.keyword, float(card.value) / 1000 if is_in_ms else card.value)
    return found


def _first(headers: list[Json], key: str) -> str | None:
    return next((str(header[key]) for header in headers if key in header), None)


def _period(header: Json) -> tuple[date | None, date | None]:
    """Returns the start and the end. With no exact end, the exposure is added to the start."""
    start = _time(header, _START, "MJD-BEG", "EXPSTART", "MJD-OBS")
    end = _time(header, _END, "MJD-END", "EXPEND")
    lengths = (header.get(key) for key in ("TELAPSE", "XPOSURE", "EXPTIME", "EXPOSURE"))
    length = next(
        (seconds for seconds in lengths if isinstance(seconds, int | float) and 0 < seconds < 1e9),
        0,
    )
    if isinstance(start, datetime) and not isinstance(end, datetime):
        says_no_more = end in (None, start.date())
        return start, (start + timedelta(seconds=length) if length or says_no_more else end)
    return start, end or start


def _time(header: Json, dates: dict[str, str], *julian: str) -> date | None:
    """Returns the best time that the keywords give, or None if they give none.

    The order of preference is a date with its time of day, a modified Julian date, a date and a
    time in separate keywords, and a date alone.
    """
    whole = [_date(header.get(key), None) for key in dates]
    days = (
        day for day in map(header.get, julian) if isinstance(day, float) and 15_000 < day < 100_000
    )
    counted = [_DAY_0 + timedelta(milliseconds=round(day * 86_400_000)) for day in days]
    apart = [_date(header.get(key), header.get(hour)) for key, hour in dates.items()]
    exact = (moment for moment in (*whole, *counted, *apart) if isinstance(moment, datetime))
    return next(exact, next(filter(None, whole), None))


def _date(day: object, hour: object) -> date | None:
    """Parses a date, with its time of day if `day` or `hour` has one. Returns None if it cannot."""
    written = str(day or "").strip().removesuffix("Z")
    if old := _OLD_DATE.fullmatch(written):
        written = f"19{old[3]}-{old[2]}-{old[1]}"
    # A datetime cannot hold a leap second, so the moment just before it is used.
    written = re.sub(r":60(\.\d*)?$", ":59.999", written.replace("/", "-"))
    with suppress(ValueError):
        if len(written) > 10:
            return datetime.fromisoformat(written).replace(tzinfo=None)
        return datetime.fromisoformat(f"{written}T{hour}").replace(tzinfo=None)
    with suppress(ValueError):
        return date.fromisoformat(written)
    return None


def _in_utc(moment: date | None, header: Json) -> date | None:
    system = str(header.get("TIMESYS", "")).strip().upper().partition("(")[0]
    if not isinstance(moment, datetime) or system not in _SCALES:
        return moment
    library("astropy.utils.iers").conf.auto_download = False
    ahead = timedelta(seconds=19 if system == "GPS" else 0)
    converted: datetime = (
        library("astropy.time").Time(moment + ahead, scale=_SCALES[system]).utc.datetime
    )
    return converted
