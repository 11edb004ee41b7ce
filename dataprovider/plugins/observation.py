"""The result of a metadata reader: when, where and by which instruments data was observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from dataprovider.formats.json import Json


@dataclass(frozen=True, kw_only=True)
class Observation:
    """The metadata of one file. Unknown values stay None.

    For a single instant, `start` and `end` are equal.
    """

    # Each time is a datetime, a date or ISO 8601 text. A time with no offset is in UTC.
    start: date | str | None = None
    end: date | str | None = None
    # The geometry is GeoJSON. It need not be cut at the antimeridian.
    geometry: Json | None = None
    platform: str | None = None
    instruments: Sequence[str] = ()
    mime_type: str | None = None  # This is the MIME type of the file that was read.
    # The grid of a raster has `shape`, `transform`, and `epsg` or `wkt2`, as in STAC's projection
    # extension.
    grid: Json | None = None
    notes: Sequence[str] = ()  # These are added to the AIP's provenance.
