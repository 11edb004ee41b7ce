"""Exports each AIP as a BagIt bag (RFC 8493).

The few text files of a bag are written here, because the `bagit` library makes version 0.97 bags,
and hashes the payload a second time.
"""

import re
import shutil
import time
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from dataprovider.archive import collections
from dataprovider.archive.export import get
from dataprovider.archive.export.arrangement import Placed, arranged
from dataprovider.archive.export.safe_names import name_of
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.names import LONGEST_NAME, as_line, as_text

_DECLARATION = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"


def write_bag(
    record: Record, config: Config, storages: CheckedStorages, folder: Path, stop: Stop
) -> Path:
    """Writes the bag of a version into `folder`, and returns the bag's path.

    A bag appears whole or not at all. If an earlier export made it already, its files are checked.
    """
    bag, document = folder / name_of(record), json.dumps(record.aip)
    files, empty = arranged(record, config)
    payload = _payload((file, as_text(path)) for file, path in files)
    information = _information(record, config, payload)
    if bag.exists():
        if not (bag / "aip.json").is_file() or (bag / "aip.json").read_bytes() != document:
            raise Problem(f"{bag} already exists, and is not the bag of this AIP.")
        flat = _payload((file, file.filename) for file in record.files)
        # An earlier export may have put all the files directly in `data/`.
        is_flat = all((bag / path).is_file() for _, path in flat)
        # This checks the files that are there already.
        _fill(bag, information, flat if is_flat else payload, storages, stop)
        return bag
    unfinished = bag.with_name(f".{bag.name}.part")
    shutil.rmtree(unfinished, ignore_errors=True)
    try:
        (unfinished / "data").mkdir(parents=True)
        (unfinished / "aip.json").write_bytes(document)
        for path in empty:
            get.make_folder(unfinished, f"data/{_portable(as_text(path))}")
        _fill(unfinished, information, payload, storages, stop)
        unfinished.rename(bag)
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
    return bag


def _payload(files: Iterable[tuple[StoredFile, str]]) -> Placed:
    """Gives each file a path in `data/` that is unique, ignoring case and Unicode form."""
    payload: dict[str, tuple[StoredFile, str]] = {}
    for number, (file, wanted) in enumerate(files, start=1):
        path = f"data/{_portable(wanted)}"
        if _as_compared(path) in payload:
            path = f"data/files-{number}/{_portable(wanted)}"
        payload[_as_compared(path)] = file, path
    return list(payload.values())


def _information(record: Record, config: Config, payload: Placed) -> dict[str, str | None]:
    """Returns the fields of bag-info.txt. Those that are None are left out."""
    settings = config.collection(name := collections.of(config, record))
    return {
        "Bagging-Date": time.strftime("%Y-%m-%d", time.gmtime()),
        "Bag-Software-Agent": "dataprovider",
        "External-Identifier": record.urn,
        "Internal-Sender-Identifier": record.provider_id,
        "Payload-Oxum": f"{sum(file.size for file, _ in payload)}.{len(payload)}",
        "Bag-Group-Identifier": name,
        "Collection-Title": settings.title,
        "Collection-Description": settings.description and " ".join(settings.description.split()),
        "Collection-Licence": settings.licence,
        "Collection-Keywords": ", ".join(settings.keywords) or None,
    }


def _fill(
    bag: Path,
    information: dict[str, str | None],
    payload: Placed,
    storages: CheckedStorages,
    stop: Stop,
) -> None:
    for file, path in payload:
        get.restore(storages, file, bag, path, stop)
    (bag / "bagit.txt").write_bytes(_DECLARATION.encode())
    lines = "".join(f"{label}: {as_line(value)}\n" for label, value in information.items() if value)
    (bag / "bag-info.txt").write_bytes(lines.encode())
    _write_manifest(bag, "manifest-sha256.txt", [path for _, path in payload])
    tags = ["aip.json", "bagit.txt", "bag-info.txt", "manifest-sha256.txt"]
    _write_manifest(bag, "tagmanifest-sha256.txt", tags)


def _portable(path: str) -> str:
    """Returns a path that every reader of bags accepts, with long names cut short.

    Readers disagree on `%`, line ends and trailing spaces in a manifest, so those become `_`.
    """
    safe = re.sub(r"[%\\\x00-\x1f\x85\u2028\u2029]|\s$", "_", path)
    return "/".join(
        part.encode()[:LONGEST_NAME].decode(errors="ignore") for part in safe.split("/")
    )


def _as_compared(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def _write_manifest(bag: Path, name: str, paths: list[str]) -> None:
    sums = (
        checksums.checksum_of(checksums.file_chunks(str(bag / path)), "SHA-256") for path in paths
    )
    lines = (f"{checksum}  {path}\n" for checksum, path in zip(sums, paths, strict=True))
    (bag / name).write_bytes("".join(lines).encode())
