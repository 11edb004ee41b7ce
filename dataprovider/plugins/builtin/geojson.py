"""The plugin that makes a SIP file from each feature of a GeoJSON collection.

A feature's companions are the files beside the collection that are named after the feature. The SIP
files are written to the scan's work folder, in a sub-folder for each collection. That also holds
`empty`, which lists the features with no companion, and `sources`, a fingerprint of the inputs.
"""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.oais.package import SIP
from dataprovider.oais.vocabulary import DataType
from dataprovider.plugins.arguments import File, Scan
from dataprovider.plugins.hooks import Plugin, hookimpl

_PREVIEW = (DataType.THUMBNAIL, DataType.QUICKLOOK_SD)
_COMPANIONS = {
    ".dat": ("application/octet-stream", (DataType.RAWDATA,)),
    ".png": ("image/png", _PREVIEW),
    ".jpg": ("image/jpeg", _PREVIEW),
    ".pdf": ("application/pdf", (DataType.DESCRIPTION,)),
}
_COLLECTION = ".geojson"


class GeoJsonFeatures(Plugin, name="geojson_features"):
    """Makes a SIP file of each feature of each `*.geojson`, with the files named after it."""

    _calls_other_code = True
    feature_id: str
    allow_empty: bool = False

    @hookimpl
    def scan_files(self, root: Path, files: Iterable[File], scan: Scan) -> Iterator[Path]:
        # After a file event, `files` may hold a companion without its collection. So every
        # collection is examined in each folder where a file was found.
        folders: dict[Path, list[Path]] = {}
        for path in (file.path for file in files):
            if path.name.endswith((_COLLECTION, *_COMPANIONS)):
                folders.setdefault(path.parent, []).append(path)
            else:
                scan.leave_out(path, f"it is no {_COLLECTION} file, nor a file of a feature")
        for folder, found in folders.items():
            used: set[str] = set()
            for path in sorted(folder.glob(f"[!.]*{_COLLECTION}")):
                try:
                    for made in self._sip_files(File.of(str(path), str(root), path.stat()), scan):
                        used.add(made.name)
                        yield made
                except (Problem, OSError) as error:
                    scan.report(path, cause(error))
            for path in (other for other in found if other.suffix != _COLLECTION):
                if _filename(path.stem) not in used and scan.has_settled(File.from_path(path)):
                    scan.leave_out(path, f'no feature beside it is named "{path.stem}"')

    def _sip_files(self, collection: File, scan: Scan) -> Iterator[Path]:
        """Yields a collection's SIP files, after bringing them up to date."""
        if not (collection.path.is_file() and scan.is_wanted(collection)):
            return
        work_dir = scan.work_dir / fingerprint(collection.location)
        # The SIP files are made from the options, the collection and the companions. While these
        # are unchanged, the collection is not read again.
        sources = repr((self, collection.stamp, _state_of_companions(collection.path.parent)))
        seal = work_dir / "sources"
        is_sealed = seal.exists() and seal.read_text() == fingerprint(sources)
        if not (is_sealed and (work_dir / "empty").exists()):
            if not scan.has_settled(collection):
                return
            work_dir.mkdir(exist_ok=True)
            seal.unlink(missing_ok=True)
            if self._split(collection, work_dir, scan):
                seal.write_text(fingerprint(sources))
        for name in json.loads((work_dir / "empty").read_bytes()):
            scan.leave_out(collection.path, f'its feature "{name}" has no file: see `allow_empty`')
        with os.scandir(work_dir) as entries:
            yield from (Path(entry.path) for entry in entries if entry.name.endswith(".json"))

    def _split(self, collection: File, work_dir: Path, scan: Scan) -> bool:
        """Writes the SIP files that have changed, and removes the obsolete ones.

        Returns False if a feature failed, or has a companion that has not settled yet.
        """
        from dataprovider.formats.collection import FeatureCollection

        is_complete = True
        written: set[str] = set()
        empty = []
        with collection.open() as stream:
            features = FeatureCollection(stream, collection.name)
            for index, feature in enumerate(features):
                try:
                    name = self._name_of(feature)
                    if (filename := _filename(name)) in written:
                        raise Problem(f'another feature is also named "{name}"')
                    companions = list(_companions(collection, name))
                    if companions or self.allow_empty:
                        written.add(filename)
                        if all(map(scan.has_settled, companions)):
                            sip = _sip(name, feature, features.members.get("crs"), companions)
                            _write_if_different(work_dir / filename, json.dumps(sip.to_json()))
                        else:
                            is_complete = False
                    else:
                        empty.append(name)
                except (Problem, OSError, ValueError) as error:
                    scan.report(collection.path, f"features[{index}]: {cause(error)}")
                    is_complete = False
        _write_if_different(work_dir / "empty", json.dumps(empty))
        for path in work_dir.glob("*.json"):
            if path.name not in written:
                path.unlink()
        return is_complete

    def _name_of(self, feature: Any) -> str:
        name = json.member(feature, "properties", self.feature_id)
        if name is None and self.feature_id == "id":
            name = json.member(feature, "id")
        if not isinstance(name, str | int | float) or not str(name).strip():
            raise Problem(f'it has no property "{self.feature_id}" to be named by')
        return str(name)


def _filename(name: str) -> str:
    return re.sub("[/\0]", lambda found: f"%{ord(found[0]):02X}", name) + ".json"


def _companions(collection: File, name: str) -> Iterator[File]:
    if "/" in name:
        return
    for extension in _COMPANIONS:
        location = os.path.join(collection.path.parent, name + extension)
        if os.path.isfile(location):
            yield File.of(location, collection.root, os.stat(location))


def _state_of_companions(folder: Path) -> int:
    """Returns a number that changes when any companion in the folder changes.

    It is a sum, so it does not depend on the order in which the folder is listed.
    """
    with os.scandir(folder) as entries:
        companions = (it for it in entries if it.name.endswith(tuple(_COMPANIONS)) and it.is_file())
        return sum(int(fingerprint(f"{it.name}{it.stat().st_ctime_ns}"), 16) for it in companions)


def _sip(name: str, feature: json.Json, crs: Any, companions: list[File]) -> SIP:
    sip = SIP.new(name).describe(feature.get("properties"))
    sip.geometry = feature.get("geometry")
    if feature.get("bbox"):
        sip.bbox = feature["bbox"]
    if crs := feature.get("crs") or crs:
        sip.crs = json.member(crs, "properties", "name") or crs
    for companion in companions:
        mime_type, data_types = _COMPANIONS[companion.path.suffix]
        for data_type in data_types:
            sip.add_file(companion.path, data_type, mime_type)
    return sip


def _write_if_different(path: Path, content: bytes) -> None:
    if not (path.exists() and path.read_bytes() == content):
        unfinished = path.with_name("unfinished")
        unfinished.write_bytes(content)
        unfinished.replace(path)
