"""A self-contained STAC catalogue: a collection for each chain, an item for each AIP.

Items are written as they come, so that memory holds only their names.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from dataprovider import clock
from dataprovider.archive import layout, restore
from dataprovider.archive.arrangement import arranged
from dataprovider.archive.export import stac_items
from dataprovider.archive.export.safe_names import name_of, safe_name
from dataprovider.archive.record import Record
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import algorithm_named
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import percent_decoded, percent_encoded
from dataprovider.oais import file_tree, geometry

_VERSION = "1.1.0"
_FILE_EXTENSION = "https://stac-extensions.github.io/file/v2.1.0/schema.json"
_MULTIHASH = {
    "MD5": "d50110",
    "SHA-1": "1114",
    "SHA-256": "1220",
    "SHA-512": "1340",
    "SHA3-256": "1620",
}
_ROLES = {"RAWDATA": "data", "THUMBNAIL": "thumbnail", "QUICKLOOK": "overview", "OTHER": "other"}


@dataclass
class _Collection:
    items: list[str] = field(default_factory=list)
    span: tuple[float, float] | None = None
    box: geometry.Box | None = None

    def add(self, name: str, span: tuple[float, float], box: geometry.Box | None) -> None:
        self.items.append(name)
        old = self.span or span
        self.span = min(old[0], span[0]), max(old[1], span[1])
        if box:
            box = box if box[0] <= box[2] else (-180, box[1], 180, box[3])
            was = self.box or box
            self.box = (
                min(was[0], box[0]),
                min(was[1], box[1]),
                max(was[2], box[2]),
                max(was[3], box[3]),
            )


class Catalogue:
    def __init__(
        self, folder: Path, config: Config, times: stac_items.Times, with_files: bool
    ) -> None:
        self._folder, self._config, self._tenant = folder, config, config.tenant
        self._times, self._with_files = times, with_files
        self._collections: dict[str, _Collection] = {}
        self.dated_by_storage = 0

    def add(self, record: Record, storages: CheckedStorages, stop: Stop) -> Path:
        chain, name = record.metadata["sessionOwner"], name_of(record)
        folder = self._folder / safe_name(chain) / name
        start, end = (period := self._times.of(record)) or (record.stored_at, record.stored_at)
        shape, box = stac_items.footprint(record.aip)
        properties: Json = {"datetime": clock.iso(start), "created": clock.iso(record.stored_at)}
        if start != end:
            properties |= {"start_datetime": clock.iso(start), "end_datetime": clock.iso(end)}
        descriptive = json.member(record.aip, "properties", "descriptiveInformation") or {}
        properties |= stac_items.common_metadata(descriptive)
        properties |= {"title": record.provider_id, "keywords": record.tags}
        properties |= {"oais:urn": record.urn, "oais:descriptive_information": descriptive}
        item = {
            "type": "Feature",
            "stac_version": _VERSION,
            "stac_extensions": [_FILE_EXTENSION],
            "id": name,
            "collection": safe_name(chain),
            "geometry": shape,
            **({"bbox": box} if box else {}),
            "properties": properties,
            "assets": self._assets(record, storages, folder, stop),
            "links": [
                _link("root", "../../catalog.json"),
                _link("parent", "../collection.json"),
                _link("collection", "../collection.json"),
            ],
        }
        _write(folder / f"{name}.json", item)
        self._collections.setdefault(chain, _Collection()).add(name, (start, end), box)
        self.dated_by_storage += period is None
        return folder / f"{name}.json"

    def _assets(self, record: Record, storages: CheckedStorages, folder: Path, stop: Stop) -> Json:
        copied = {}
        files, empty = arranged(record, self._config) if self._with_files else ([], [])
        for path in empty:
            restore.make_folder(folder / "assets", path)
        for file, path in files:
            restore.restore(storages, file, folder / "assets", path, stop)
            copied[file.label, file.checksum] = percent_encoded(f"./assets/{path}")
        assets, named = [], []
        stored = {layout.object_name(it.key) for file in record.files for it in file.copies}
        for entry in file_tree.contents_of(record.aip):
            data_object = entry["dataObject"]
            data_type, checksum = data_object["regardsDataType"], data_object["checksum"].lower()
            path = file_tree.path_of_object(data_object)
            href = copied.get((path, checksum)) or copied.get((data_object["filename"], checksum))
            asset = {
                "href": href or _link_to(data_object["locations"][0]["url"], stored),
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
            assets.append(asset)
            named.append((data_type, path))
        return dict(zip(stac_items.asset_keys(named), assets, strict=True))

    def finish(self) -> None:
        for chain, collection in self._collections.items():
            extent = {
                "spatial": {"bbox": [collection.box or (-180, -90, 180, 90)]},
                "temporal": {"interval": [[clock.iso(it) for it in collection.span or ()]]},
            }
            links = [_link("root", "../catalog.json"), _link("parent", "../catalog.json")]
            links += [_link("item", f"./{it}/{it}.json", "geo+json") for it in collection.items]
            document = _container("Collection", safe_name(chain), f"Products of {chain}", links)
            path = self._folder / safe_name(chain) / "collection.json"
            _write(path, document | {"license": "other", "extent": extent})
        links = [_link("root", "./catalog.json")]
        links += [_link("child", f"./{safe_name(it)}/collection.json") for it in self._collections]
        document = _container("Catalog", self._tenant, f"The archive of {self._tenant}", links)
        _write(self._folder / "catalog.json", document)


def _link_to(url: str, names: Collection[str]) -> str:
    """Older records percent-encode the name of an S3 object, which other tools take literally."""
    if url.startswith("s3://") and "%" in url:
        for meant in (url, percent_decoded(url)):
            parts = meant.split("/")
            endings = ("/".join(parts[at:]) for at in range(len(parts)))
            if any(it in names for it in endings):
                return meant
    return url


def _container(kind: str, name: str, description: str, links: list[Json]) -> Json:
    return {
        "type": kind,
        "stac_version": _VERSION,
        "id": name,
        "description": description,
        "links": links,
    }


def _link(relation: str, href: str, subtype: str = "json") -> Json:
    return {"rel": relation, "href": href, "type": f"application/{subtype}"}


def _write(path: Path, document: Json) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(json.dumps(document))
