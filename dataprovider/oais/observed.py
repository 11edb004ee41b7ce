"""When a package's data was observed, as its descriptive information says."""

from contextlib import suppress

from dataprovider import clock
from dataprovider.formats.json import Json, member

Period = tuple[float, float]  # its first and last moments

INSTANT, START, END = "datetime", "start_datetime", "end_datetime"


def values_of(package: object) -> Json:
    values = member(package, "properties", "descriptiveInformation")
    return values if isinstance(values, dict) else {}


def period_of(package: object) -> Period | None:
    values = values_of(package)
    if not values:
        return None
    return spanned(*(_period(values.get(key)) for key in (INSTANT, START, END)))


def spanned(instant: Period | None, start: Period | None, end: Period | None) -> Period | None:
    """An end that is not known is not taken to be open: the period is what is known."""
    known = [it for it in ((start, end) if start and end else (instant, start, end)) if it]
    return (min(it[0] for it in known), max(it[1] for it in known)) if known else None


def _period(value: object) -> Period | None:
    if isinstance(value, str):
        with suppress(ValueError):
            return clock.parse_period(value)
    return None
