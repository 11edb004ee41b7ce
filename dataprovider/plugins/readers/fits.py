"""Reads FITS files, by the standard keywords and the usual older ones. They get no footprint."""

import re
from collections.abc import Iterator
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
    "TCG": "tcg",
    "TCB": "tcb",
}
_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86_400, "a": 31_557_600}
_SECONDS |= {"yr": _SECONDS["a"], "cy": 100 * _SECONDS["a"]}
_DURATIONS = ("TELAPSE", "XPOSURE", "EXPTIME", "EXPOSURE")
_IN_THE_TIME_UNIT = _DURATIONS[:2]  # The standard gives these in TIMEUNIT. The others are seconds.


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
        is_local = str(header.get("TIMESYS")).strip().upper() == "LOCAL"
        start, end = (None, None) if is_local else _period(header)
        return Observation(
            start=_in_utc(start, header),
            end=_in_utc(end, header),
            platform=_first(headers, "TELESCOP") or _first(headers, "OBSRVTRY"),
            instruments=[_first(headers, "INSTRUME") or ""],
            mime_type="application/fits",
            notes=["its TIMESYS is a local clock"] if is_local else list(_unread(header)),
        )


def _keywords(header: Any) -> Json:
    """Returns a header's values by keyword. A duration is in seconds, or else None."""
    found: Json = {}
    for card in header.cards:
        # Old files have cards that do not parse. Most of those are of no use here.
        with suppress(Exception):
            if card.keyword in _DURATIONS:
                found.setdefault(card.keyword, _in_seconds(card, header))
            elif isinstance(card.value, str | int | float) and card.value != "":
                found.setdefault(card.keyword, card.value)
    return found


def _in_seconds(card: Any, header: Any) -> float | None:
    """Converts a duration. A unit in its comment, such as `[ms]`, comes before TIMEUNIT."""
    marked = re.match(r"\[(\w+)\]", card.comment)
    usual = header.get("TIMEUNIT") if card.keyword in _IN_THE_TIME_UNIT else None
    unit = marked[1] if marked and marked[1] in _SECONDS else str(usual or "s").strip().lower()
    unit = {"sec": "s", "second": "s", "day": "d", "hour": "h"}.get(unit.removesuffix("s"), unit)
    return float(card.value) * _SECONDS[unit] if unit in _SECONDS else None


def _unread(header: Json) -> Iterator[str]:
    for key in (*_START, *_END):
        if key in header and not _date(header[key], None):
            yield f'its {key} "{header[key]!s:.60}" is not read'
    for key in _DURATIONS:
        if key in header and header[key] is None:
            yield f'its {key} is not used, as the TIMEUNIT "{header.get("TIMEUNIT")}" is not known'


def _first(headers: list[Json], key: str) -> str | None:
    return next((str(header[key]) for header in headers if key in header), None)


def _period(header: Json) -> tuple[date | None, date | None]:
    """Returns the start and the end. With no exact end, the exposure is added to the start."""
    start = _time(header, _START, "MJD-BEG", "EXPSTART", "MJD-OBS")
    end = _time(header, _END, "MJD-END", "EXPEND")
    lengths = (header.get(key) for key in _DURATIONS)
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
    written = re.sub(r"\s*(Z|\(?(UTC?|GMT)\)?)$", "", str(day or "").strip())
    if old := _OLD_DATE.fullmatch(written):
        written = f"19{old[3]}-{old[2]}-{old[1]}"
    # A datetime cannot hold a leap second, so the moment just before it is used.
    written = re.sub(r":60(\.\d*)?$", ":59.999", written.replace("/", "-"))
    with suppress(ValueError):
        moment = datetime.fromisoformat(written if len(written) > 10 else f"{written}T{hour}")
        return moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())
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
