"""One RFC 8493 bag for each AIP.

The few text files of a bag are written here: the `bagit` library makes version 0.97 bags, and
hashes the payload a second time.
"""

import re
import shutil
import time
import unicodedata
from pathlib import Path

from dataprovider.archive import restore
from dataprovider.archive.export.safe_names import name_of
from dataprovider.archive.record import Record
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.names import as_line

_DECLARATION = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"


def write_bag(record: Record, storages: CheckedStorages, folder: Path, stop: Stop) -> Path:
    """A bag appears whole or not at all. One that an earlier export made is checked."""
    bag, document = folder / name_of(record), json.dumps(record.aip)
    if bag.exists():
        if not (bag / "aip.json").is_file() or (bag / "aip.json").read_bytes() != document:
            raise Problem(f"{bag} already exists, and is not the bag of this AIP.")
        _fill(bag, record, storages, stop)  # which checks the files that are there
        return bag
    unfinished = bag.with_name(f".{bag.name}.part")
    shutil.rmtree(unfinished, ignore_errors=True)
    try:
        (unfinished / "data").mkdir(parents=True)
        (unfinished / "aip.json").write_bytes(document)
        _fill(unfinished, record, storages, stop)
        unfinished.rename(bag)
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
    return bag


def _fill(bag: Path, record: Record, storages: CheckedStorages, stop: Stop) -> None:
    payload: dict[str, str] = {}
    for number, file in enumerate(record.files, start=1):
        path = f"data/{_portable(file.filename)}"
        if _as_compared(path) in payload:
            path = f"data/files-{number}/{_portable(file.filename)}"
        payload[_as_compared(path)] = path
        restore.restore(storages, file, bag / path, stop)
    information = {
        "Bagging-Date": time.strftime("%Y-%m-%d", time.gmtime()),
        "Bag-Software-Agent": "dataprovider",
        "External-Identifier": record.urn,
        "Internal-Sender-Identifier": as_line(record.provider_id),
        "Payload-Oxum": f"{sum(file.size for file in record.files)}.{len(record.files)}",
    }
    (bag / "bagit.txt").write_bytes(_DECLARATION.encode())
    lines = "".join(f"{label}: {value}\n" for label, value in information.items())
    (bag / "bag-info.txt").write_bytes(lines.encode())
    _write_manifest(bag, "manifest-sha256.txt", list(payload.values()))
    tags = ["aip.json", "bagit.txt", "bag-info.txt", "manifest-sha256.txt"]
    _write_manifest(bag, "tagmanifest-sha256.txt", tags)


def _portable(filename: str) -> str:
    """Readers of bags disagree on `%`, line ends and trailing spaces in a manifest."""
    safe = re.sub(r"[%\\\x00-\x1f\x85\u2028\u2029]|\s$", "_", filename)
    return safe.encode()[:255].decode(errors="ignore")


def _as_compared(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def _write_manifest(bag: Path, name: str, paths: list[str]) -> None:
    sums = (checksums.checksum_of(checksums.file_chunks(str(bag / it)), "SHA-256") for it in paths)
    lines = (f"{checksum}  {path}\n" for checksum, path in zip(sums, paths, strict=True))
    (bag / name).write_bytes("".join(lines).encode())
