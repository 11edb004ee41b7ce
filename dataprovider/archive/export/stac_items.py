"""What an AIP alone gives a STAC item: its time, its footprint, and its assets' keys."""

import re
from collections import Counter, defaultdict
from dataclasses import astuple, dataclass

from dataprovider import clock
from dataprovider.archive.record import Record
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.oais import geometry, observed


@dataclass(frozen=True)
class Times:
    """The descriptive values that hold an item's time, where those are not the usual ones."""

    instant: str | None = None
    start: str | None = None
    end: str | None = None

    @property
    def keys(self) -> set[str]:
        return set(filter(None, astuple(self)))

    def of(self, record: Record) -> observed.Period | None:
        named = observed.spanned(*(_period(record, key) for key in astuple(self)))
        return named or observed.period_of(record.aip)


def value_at(record: Record, key: str) -> object:
    """Dots lead into nested values."""
    values = observed.values_of(record.aip)
    return values.get(key, json.member(values, *key.split(".")))


def _period(record: Record, key: str | None) -> observed.Period | None:
    try:
        return (
            None
            if not key or (value := value_at(record, key)) is None
            else clock.parse_period(str(value))
        )
    except ValueError as error:
        raise Problem(f"{key}: {error}") from None


def common_metadata(values: Json) -> Json:
    platform, instruments = values.get("platform"), values.get("instruments")
    instruments = [instruments] if isinstance(instruments, str) else instruments
    found: Json = {"platform": platform} if isinstance(platform, str) else {}
    are_names = isinstance(instruments, list) and all(isinstance(it, str) for it in instruments)
    return found | ({"instruments": instruments} if are_names else {})


def footprint(aip: Json) -> tuple[Json | None, geometry.Box | None]:
    """STAC takes only valid shapes in WGS84, and no collections of geometries."""
    if not (geometry.is_wgs84(aip) and (box := geometry.extent(aip))):
        return None, None
    from dataprovider.oais import footprints

    is_simple = geometry.type_of(aip.get("geometry")) not in (
        None,
        "GeometryCollection",
        "Unlocated",
    )
    shape = footprints.mended(aip["geometry"]) if is_simple else None
    shape = shape or footprints.as_geojson(footprints.of_box(*box))
    return shape and {key: shape[key] for key in ("type", "coordinates")}, box


def asset_keys(files: list[tuple[str, str]]) -> list[str]:
    """Each one's type if it alone has that, or else what tells its path from the others'."""
    by_type = defaultdict(list)
    for data_type, path in files:
        by_type[data_type].append(path)
    shared = {key: _shared_start(it) for key, it in by_type.items()}
    keys, seen = [], Counter[str]()
    for data_type, path in files:
        key = data_type.lower() if len(by_type[data_type]) == 1 else path[shared[data_type] :]
        seen[key] += 1
        keys.append(key if key and seen[key] == 1 else f"{key or data_type.lower()}#{seen[key]}")
    return keys


def _shared_start(paths: list[str]) -> int:
    """How long it is, in whole words."""
    first, last = min(paths), max(paths)
    ends = (word.end() for word in re.finditer("[/_-]", first))
    return max((end for end in ends if last.startswith(first[:end])), default=0)
