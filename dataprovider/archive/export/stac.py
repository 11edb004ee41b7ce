"""Exports a self-contained STAC catalogue: the collections, and an item for each AIP.

Items are written as they come, so that memory holds only their names.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from dataprovider.archive import collections, layout
from dataprovider.archive.export import get, stac_items
from dataprovider.archive.export.arrangement import arranged
from dataprovider.archive.export.safe_names import name_of, safe_name
from dataprovider.archive.record import Record
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import percent_decoded, percent_encoded
from dataprovider.oais import geometry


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
        self.dated_by_storage = 0  # This counts the items that have no time of observation.

    def add(self, record: Record, storages: CheckedStorages, stop: Stop) -> Path:
        collection_name, name = collections.of(self._config, record), name_of(record)
        folder = self._folder / safe_name(collection_name) / name
        period = self._times.of(record)
        links = [
            _link("root", "../../catalog.json"),
            _link("parent", "../collection.json"),
            _link("collection", "../collection.json"),
        ]
        item = stac_items.item(
            record, period, collection_name, self._hrefs(record, storages, folder, stop)
        )
        item["links"] = links
        _write(folder / f"{name}.json", item)
        self._collections.setdefault(collection_name, _Collection()).add(
            name, period or (record.stored_at, record.stored_at), item.get("bbox")
        )
        self.dated_by_storage += period is None
        return folder / f"{name}.json"

    def _hrefs(
        self, record: Record, storages: CheckedStorages, folder: Path, stop: Stop
    ) -> stac_items.HrefOf:
        """Returns a function that gives each asset's link. Copies the files first, if asked to."""
        copied = {}
        files, empty = arranged(record, self._config) if self._with_files else ([], [])
        for path in empty:
            get.make_folder(folder / "assets", path)
        for file, path in files:
            get.restore(storages, file, folder / "assets", path, stop)
            copied[file.label, file.checksum] = percent_encoded(f"./assets/{path}")
        stored = {layout.object_name(copy.key) for file in record.files for copy in file.copies}

        def href_of(own: Json) -> str:
            return stac_items.look_up(own, copied) or _link_to(own["locations"][0]["url"], stored)

        return href_of

    def finish(self) -> None:
        for collection_name, collection in self._collections.items():
            links = [_link("root", "../catalog.json"), _link("parent", "../catalog.json")]
            links += [
                _link("item", f"./{name}/{name}.json", "geo+json") for name in collection.items
            ]
            settings = self._config.collection(collection_name)
            document = stac_items.collection(
                collection_name, settings, collection.span, collection.box, links
            )
            _write(self._folder / safe_name(collection_name) / "collection.json", document)
        links = [_link("root", "./catalog.json")]
        links += [
            _link("child", f"./{safe_name(collection_name)}/collection.json")
            for collection_name in self._collections
        ]
        _write(self._folder / "catalog.json", stac_items.catalogue(self._tenant) | {"links": links})


def _link_to(url: str, names: Collection[str]) -> str:
    """Returns the URL to link to, given the object names of the version's stored copies.

    Older records percent-encode the name of an S3 object, but other tools take the name literally.
    Such a URL is decoded.
    """
    if url.startswith("s3://") and "%" in url:
        for meant in (url, percent_decoded(url)):
            parts = meant.split("/")
            endings = ("/".join(parts[at:]) for at in range(len(parts)))
            if any(ending in names for ending in endings):
                return meant
    return url


def _link(relation: str, href: str, subtype: str = "json") -> Json:
    return {"rel": relation, "href": href, "type": f"application/{subtype}"}


def _write(path: Path, document: Json) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(json.dumps(document))
