"""Combines the readers' observations of a product's files, and writes them into its SIP."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from itertools import islice
from typing import Any

from dataprovider import clock
from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.names import as_text, file_url
from dataprovider.oais import geometry, observed
from dataprovider.oais.package import SIP
from dataprovider.oais.preservation import Event
from dataprovider.plugins.arguments import File, ProductFile
from dataprovider.plugins.observation import Observation

NETCDF = "application/netcdf"
_MOST_NOTES = 20


def checked(told: Observation) -> Observation:
    """Returns the observation with its times as text, and its geometry valid under RFC 7946.

    Raises Problem if a time is not a date, or if the end is before the start.
    """
    start, end = _as_text(told.start, 0), _as_text(told.end, 1)
    if start and end and clock.parse_period(start)[0] > clock.parse_period(end)[1]:
        raise Problem(f"it ends at {end}, before its start at {start}")
    shape = None
    if told.geometry is not None:
        from dataprovider.oais import footprints

        shape = footprints.mended(geometry.checked_for_shape(_plain(told.geometry)))
    names = [told.instruments] if isinstance(told.instruments, str) else told.instruments
    instruments = [as_text(name) for given in names if (name := str(given).strip())]
    platform = as_text(str(told.platform or "").strip()) or None
    return replace(
        told, start=start, end=end, geometry=shape, platform=platform, instruments=instruments
    )


def _plain(value: Any) -> Any:
    """Returns a value with plain lists and numbers in place of tuples, and of numpy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _as_text(value: date | str | None, side: int) -> str | None:
    """Returns a time as ISO 8601 text in UTC, or None if there is no time.

    A day, a month or a year gives its first day if `side` is 0, and its last day if `side` is 1.
    """
    # The text of a date, of numpy's datetime64 and of pandas' Timestamp is ISO 8601.
    if value is None or str(value) in ("", "NaT"):
        return None
    try:
        period = clock.parse_period(str(value))
    except ValueError:
        raise Problem(f'"{value!s:.60}" is not a date') from None
    if period[0] == period[1]:
        return clock.exact_iso(period[0])
    return clock.iso(period[side] - side)[:10]


def described(sip: SIP, files: list[ProductFile], found: Sequence[tuple[File, Observation]]) -> SIP:
    """Adds the time, footprint, platform, instruments, notes and MIME types to the SIP."""
    every = [told for _, told in found]
    if times := times_of(every):
        for key in (observed.INSTANT, observed.START, observed.END):
            sip.properties.descriptive_information.pop(key, None)
    sip.describe(times | _sources(every))
    _place(sip, every)
    add_notes(sip, _notes(found))
    _set_mime_types(sip, files, {file.location: told.mime_type for file, told in found})
    _set_grids(sip, {file_url(file.location): told.grid for file, told in found if told.grid})
    return sip


def fill_in(sip: SIP, found: Sequence[tuple[File, Observation]]) -> None:
    """Does as `described`, but only for what the SIP lacks."""
    every, values = [told for _, told in found], sip.properties.descriptive_information
    if not observed.times_in(values):
        sip.describe(times_of(every))
        add_notes(sip, _notes(found))
    sip.describe(_sources(every) | values)
    if not (sip.geometry or sip.bbox):
        _place(sip, every)


def add_notes(sip: SIP, notes: Iterable[str]) -> None:
    sip.properties.pdi.provenance_information.history += [
        Event(type=observed.EXTRACTION, comment=as_text(note), date=clock.iso(time.time()))
        for note in islice(notes, _MOST_NOTES)
    ]


def has_notes(sip: SIP) -> bool:
    history = sip.properties.pdi.provenance_information.history
    return any(event.type == observed.EXTRACTION for event in history)


def _notes(found: Sequence[tuple[File, Observation]]) -> Iterator[str]:
    return (f"{file.name}: {note}" for file, told in found for note in told.notes)


def _sources(every: list[Observation]) -> Json:
    """Returns the descriptive values for the platform and the instruments."""
    platforms = {told.platform for told in every if told.platform}
    instruments = list(dict.fromkeys(name for told in every for name in told.instruments))
    found: Json = {"platform": platforms.pop()} if len(platforms) == 1 else {}
    return found | ({"instruments": instruments} if instruments else {})


def _place(sip: SIP, every: list[Observation]) -> None:
    if shape := _footprint([told.geometry for told in every if told.geometry]):
        sip.geometry, sip.bbox = shape, list(geometry.extent({"geometry": shape}) or ())


def times_of(every: list[Observation]) -> Json:
    """Returns the descriptive values for the instant or period that covers all the observations."""
    starts = [str(told.start) for told in every if told.start]
    ends = [str(told.end) for told in every if told.end]
    known = starts + ends
    start = min(known, key=lambda text: clock.parse_period(text)[0]) if starts else None
    end = max(known, key=lambda text: clock.parse_period(text)[1]) if ends else None
    if start and start == end:
        return {observed.INSTANT: start}
    return {key: text for key, text in ((observed.START, start), (observed.END, end)) if text}


def _footprint(shapes: list[Json]) -> Json | None:
    if all(shape == shapes[0] for shape in shapes):
        return next(iter(shapes), None)
    from dataprovider.oais import footprints

    return footprints.as_geojson(footprints.joined(map(footprints.of_geometry, shapes)))


def _set_mime_types(sip: SIP, files: list[ProductFile], read: dict[str, str | None]) -> None:
    """Corrects the MIME types in the SIP, for the files whose kind declares none.

    `read` has the types that the readers found, by location. libmagic reports NetCDF-4 as plain
    HDF5, so an HDF5 file named `*.nc` is taken as NetCDF even if no reader gave a type.
    """
    types = {}
    for file in (file for file in files if not file.declared_mime_type):
        is_netcdf = file.mime_type == "application/x-hdf5" and file.name.endswith(".nc")
        if mime_type := read.get(file.location) or (NETCDF if is_netcdf else None):
            types[file_url(file.location)] = mime_type
    if not types:
        return
    for entry in sip.properties.content_informations:
        for location in (
            location for location in entry.data_object.locations or () if location.url in types
        ):
            entry.representation_information.syntax.mime_type = types[location.url]


def _set_grids(sip: SIP, by_url: dict[str, Json]) -> None:
    for entry in sip.properties.content_informations if by_url else ():
        for location in entry.data_object.locations or ():
            if grid := by_url.get(location.url):
                entry.representation_information.syntax.grid = _plain(grid)
