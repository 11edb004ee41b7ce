"""Builds STAC's items, collections and catalogue, for both the export and the API.

Each caller provides the `links`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from typing import TypeVar

from dataprovider import clock
from dataprovider.archive.export.safe_names import name_of, safe_name
from dataprovider.archive.record import Record
from dataprovider.config.collection import CollectionSettings
from dataprovider.content.checksums import algorithm_named
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry, observed

VERSION = "1.1.0"
_FILE_EXTENSION = "https://stac-extensions.github.io/file/v2.1.0/schema.json"
# Version 1 has `proj:epsg`, which every release of GDAL reads.
_PROJECTION_EXTENSION = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
_MULTIHASH = {
    "MD5": "d50110",
    "SHA-1": "1114",
    "SHA-256": "1220",
    "SHA-512": "1340",
    "SHA3-256": "1620",
}
_ROLES = {"RAWDATA": "data", "THUMBNAIL": "thumbnail", "QUICKLOOK": "overview", "OTHER": "other"}

T = TypeVar("T")
# This gives a data object's link, or None to leave the object out of the assets.
HrefOf = Callable[[Json], str | None]


@dataclass(frozen=True)
class Times:
    """The keys of the descriptive values that hold an item's time, if not the usual ones."""

    instant: str | None = None
    start: str | None = None
    end: str | None = None

    @property
    def keys(self) -> set[str]:
        return set(filter(None, astuple(self)))

    def of(self, record: Record) -> observed.Period | None:
        named = observed.spanned(*(_period(record, key) for key in astuple(self)))
        return named or observed.period_of(record.aip)


def catalogue(tenant: str) -> Json:
    return _container("Catalog", tenant, f"The archive of {tenant}")


def collection(
    name: str,
    settings: CollectionSettings,
    span: observed.Period | None,
    box: geometry.Box | None,
    links: list[Json],
) -> Json:
    extent = {
        "spatial": {"bbox": [box or (-180, -90, 180, 90)]},
        "temporal": {"interval": [list(map(clock.iso, span)) if span else [None, None]]},
    }
    description = settings.description or f"Products of {name}"
    document = _container("Collection", safe_name(name), description)
    document |= {"title": settings.title or name, "license": "other", "extent": extent}
    document |= {"keywords": settings.keywords} if settings.keywords else {}
    # STAC's `license` takes only an SPDX identifier. It has a link for the address of any other.
    if re.fullmatch(r"[\w.+-]+", licence := settings.licence or "", re.ASCII):
        document["license"] = licence
    elif re.fullmatch(r"https?://\S+", licence):
        links = [*links, {"rel": "license", "href": licence}]
    elif licence:
        document["oais:licence"] = licence
    return document | {"links": links}


def _container(kind: str, name: str, description: str) -> Json:
    return {"type": kind, "stac_version": VERSION, "id": name, "description": description}


def item(record: Record, period: observed.Period | None, collection: str, href_of: HrefOf) -> Json:
    """Returns a version's STAC item. With no period, it is dated by when it was stored."""
    start, end = period or (record.stored_at, record.stored_at)
    shape, box = footprint(record.aip)
    properties: Json = {"datetime": clock.exact_iso(start), "created": clock.iso(record.stored_at)}
    if record.edited_at:
        properties["updated"] = clock.iso(record.edited_at)
    if start != end:
        properties |= {"start_datetime": clock.exact_iso(start), "end_datetime": clock.iso(end)}
    descriptive = observed.values_of(record.aip)
    properties |= common_metadata(descriptive)
    properties |= {"title": record.provider_id, "keywords": record.tags}
    properties |= {"oais:urn": record.urn, "oais:descriptive_information": descriptive}
    assets = _assets(record, href_of)
    has_a_grid = any("proj:shape" in asset for asset in assets.values())
    return {
        "type": "Feature",
        "stac_version": VERSION,
        "stac_extensions": [_FILE_EXTENSION, *[_PROJECTION_EXTENSION] * has_a_grid],
        "id": name_of(record),
        "collection": safe_name(collection),
        "geometry": shape,
        **({"bbox": box} if box else {}),
        "properties": properties,
        "assets": assets,
    }


def look_up(data_object: Json, by_name_and_checksum: Mapping[tuple[str, str], T]) -> T | None:
    """Finds a data object by its checksum and its path in the product, or else its bare name."""
    names = (file_tree.path_of_object(data_object), data_object["filename"])
    found = (by_name_and_checksum.get((name, data_object["checksum"].lower())) for name in names)
    return next(filter(None, found), None)


def _assets(record: Record, href_of: HrefOf) -> Json:
    assets, named = [], []
    for entry in file_tree.contents_of(record.aip):
        data_object = entry["dataObject"]
        if not (href := href_of(data_object)):
            continue
        data_type, checksum = data_object["regardsDataType"], data_object["checksum"].lower()
        path = file_tree.path_of_object(data_object)
        asset = {
            "href": href,
            "title": path,
            "type": entry["representationInformation"]["syntax"]["mimeType"],
            "roles": [_ROLES.get(data_type.partition("_")[0], "metadata")],
        }
        if not checksum.strip("0123456789abcdef"):
            algorithm = algorithm_named(data_object.get("algorithm") or "MD5") or "MD5"
            asset["file:checksum"] = _MULTIHASH[algorithm] + checksum
        if data_object.get("fileSize") is not None:
            asset["file:size"] = data_object["fileSize"]
        if "/" in path:
            asset["file:local_path"] = path
        assets.append(asset | _projection(entry["representationInformation"]["syntax"].get("grid")))
        named.append((data_type, path))
    return dict(zip(asset_keys(named), assets, strict=True))


def _projection(grid: object) -> Json:
    if not (isinstance(grid, dict) and {"shape", "transform"} <= grid.keys()):
        return {}
    known = ("epsg", "wkt2", "shape", "transform")
    return {"proj:epsg": None} | {f"proj:{key}": grid[key] for key in known if key in grid}


def value_at(record: Record, key: str) -> object:
    """Returns a descriptive value, or None. Dots in the key lead into nested values."""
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
    """Returns `platform` and `instruments`, if their values have the types that STAC requires."""
    platform, instruments = values.get("platform"), values.get("instruments")
    instruments = [instruments] if isinstance(instruments, str) else instruments
    found: Json = {"platform": platform} if isinstance(platform, str) else {}
    are_names = isinstance(instruments, list) and all(isinstance(it, str) for it in instruments)
    return found | ({"instruments": instruments} if are_names else {})


def footprint(aip: Json) -> tuple[Json | None, geometry.Box | None]:
    """Returns an item's geometry and box, or two Nones if the AIP has no place in WGS84.

    STAC takes only valid shapes in WGS84, and no geometry collections. So a shape is repaired, or
    else replaced by its box.
    """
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
    """Returns a key for each asset, given the data type and the path of each.

    The key is the type if only one file has that type. Otherwise it is the path, without the start
    that all paths of that type share. A repeated key gets a number.
    """
    by_type = defaultdict(list)
    for data_type, path in files:
        by_type[data_type].append(path)
    shared = {key: _shared_start(paths) for key, paths in by_type.items()}
    keys, seen = [], Counter[str]()
    for data_type, path in files:
        key = data_type.lower() if len(by_type[data_type]) == 1 else path[shared[data_type] :]
        seen[key] += 1
        keys.append(key if key and seen[key] == 1 else f"{key or data_type.lower()}#{seen[key]}")
    return keys


def _shared_start(paths: list[str]) -> int:
    """Returns the length of the start that all paths share, up to its last `/`, `_` or `-`."""
    first, last = min(paths), max(paths)
    ends = (word.end() for word in re.finditer("[/_-]", first))
    return max((end for end in ends if last.startswith(first[:end])), default=0)
