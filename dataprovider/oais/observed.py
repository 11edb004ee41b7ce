"""Reads the period in which a package's data was observed from its descriptive information."""

from contextlib import suppress

from dataprovider import clock
from dataprovider.formats.json import Json, items, member

Period = tuple[float, float]  # These are its first and last moments, in seconds since the epoch.

INSTANT, START, END = "datetime", "start_datetime", "end_datetime"
EXTRACTION = "METADATA_EXTRACTION"  # An event of this type says how a time or a place was found.
# An end at midnight is taken to be exclusive, unless an event of that type has this note.
RECORD_AT_THE_END = "its last record is at midnight, and so is of the next day"


def values_of(package: object) -> Json:
    values = member(package, "properties", "descriptiveInformation")
    return values if isinstance(values, dict) else {}


def times_in(values: Json) -> Json:
    """Returns the descriptive values that give a time of observation which can be read."""
    return {key: values[key] for key in (INSTANT, START, END) if _period(values.get(key))}


def why_undated(package: object) -> str:
    """Returns what the plugins have noted in the history of a package that has no time."""
    return "; ".join(_notes(package))[:500] or "no plugin has found one"


def _notes(package: object) -> list[str]:
    history = items(package, "properties", "pdi", "provenanceInformation", "history")
    return [str(it.get("comment")) for it in history if member(it, "type") == EXTRACTION]


def period_to_search_by(package: object) -> Period | None:
    """Does as `period_of`, but an end that has a record reaches just into the next day."""
    if (period := period_of(package)) is None or period[1] % clock.DAY:
        return period
    is_inclusive = any(note.endswith(RECORD_AT_THE_END) for note in _notes(package))
    return period[0], period[1] + 1e-4 * is_inclusive


def period_of(package: object) -> Period | None:
    """Returns the period of observation, or None if the package gives no date that can be read."""
    values = values_of(package)
    if not values:
        return None
    return spanned(*(_period(values.get(key)) for key in (INSTANT, START, END)))


def spanned(instant: Period | None, start: Period | None, end: Period | None) -> Period | None:
    """Returns the period from `start` to `end`, or None if all three arguments are None.

    If either end is unknown, the period is not taken to be open. It then covers just the values
    that are known, `instant` included. Each value is itself a period, as a date may name a whole
    day, month or year.
    """
    candidates = (start, end) if start and end else (instant, start, end)
    known = [period for period in candidates if period]
    return (min(it[0] for it in known), max(it[1] for it in known)) if known else None


def _period(value: object) -> Period | None:
    if isinstance(value, str):
        with suppress(ValueError):
            return clock.parse_period(value)
    return None
