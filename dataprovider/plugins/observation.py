"""What a reader finds in a file: when and where its data was observed, and by what."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from dataprovider.formats.json import Json


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What is not known stays None. An instant is both `start` and `end`."""

    start: date | str | None = None  # a datetime, a day, or ISO 8601. With no offset, in UTC
    end: date | str | None = None
    geometry: Json | None = None  # GeoJSON, which need not be cut at the antimeridian
    platform: str | None = None
    instruments: Sequence[str] = ()
    mime_type: str | None = None  # of the file
    notes: Sequence[str] = ()  # for the AIP's history
