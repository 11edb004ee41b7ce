"""FITS files, by the keywords of the standard and the usual older ones. They have no footprint."""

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

_OLD_DATE = re.compile(r"(\d\d)/(\d\d)/(\d\d)")  # day, month, and a year of the 1900s
_START = {"DATE-BEG": "TIME-BEG", "DATE-OBS": "TIME-OBS", "DATE_OBS": "TIME_OBS"}
_END = {"DATE-END": "TIME-END", "DATE_END": "TIME_END"}
_DAY_0 = datetime(1858, 11, 17)  # of modified Julian dates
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
        timed = (it for it in headers if _time(it, _START, "MJD-BEG", "EXPSTART", "MJD-OBS"))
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
    found: Json = {}
    for card in header.cards:
        with suppress(Exception):  # old files have cards that do not parse, mostly of no use here
            if isinstance(card.value, str | int | float) and card.value != "":
                is_in_ms = card.comment.startswith("[ms]")
                found.setdefault(card.keyword, float(card.value) / 1000 if is_in_ms else card.value)
    return found


def _first(headers: list[Json], key: str) -> str | None:
    return next((str(it[key]) for it in headers if key in it), None)


def _period(header: Json) -> tuple[date | None, date | None]:
    start = _time(header, _START, "MJD-BEG", "EXPSTART", "MJD-OBS")
    end = _time(header, _END, "MJD-END", "EXPEND")
    lengths = (header.get(key) for key in ("TELAPSE", "XPOSURE", "EXPTIME", "EXPOSURE"))
    length = next((it for it in lengths if isinstance(it, int | float) and 0 < it < 1e9), 0)
    if isinstance(start, datetime) and not isinstance(end, datetime):
        says_no_more = end in (None, start.date())
        return start, (start + timedelta(seconds=length) if length or says_no_more else end)
    return start, end or start


def _time(header: Json, dates: dict[str, str], *julian: str) -> date | None:
    """A date with its hour, or else a Julian date, a date and an hour apart, or a bare day."""
    whole = [_date(header.get(key), None) for key in dates]
    days = (it for it in map(header.get, julian) if isinstance(it, float) and 15_000 < it < 100_000)
    counted = [_DAY_0 + timedelta(milliseconds=round(it * 86_400_000)) for it in days]
    apart = [_date(header.get(key), header.get(hour)) for key, hour in dates.items()]
    exact = (it for it in (*whole, *counted, *apart) if isinstance(it, datetime))
    return next(exact, next(filter(None, whole), None))


def _date(day: object, hour: object) -> date | None:
    written = str(day or "").strip().removesuffix("Z")
    if old := _OLD_DATE.fullmatch(written):
        written = f"19{old[3]}-{old[2]}-{old[1]}"
    written = re.sub(r":60(\.\d*)?$", ":59.999", written.replace("/", "-"))  # a leap second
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
