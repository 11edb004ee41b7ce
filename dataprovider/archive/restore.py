"""Gets files out of the archive, verified."""

import os
import tempfile
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path
from typing import BinaryIO

from dataprovider.archive import copies
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.refusal import Refusal
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.formats import json


def relative_paths(record: Record) -> Iterator[tuple[StoredFile, Path]]:
    """Each file under its own name. Namesakes go into numbered folders."""
    names, taken = {file.exact_name for file in record.files}, set()
    for file in record.files:
        numbered = (f"files-{number}" for number in count(2))
        folders = chain([""], (folder for folder in numbered if folder not in names))
        path = next(it for folder in folders if (it := Path(folder, file.exact_name)) not in taken)
        taken.add(path)
        yield file, path


def references(record: Record) -> Iterator[json.Json]:
    """The data objects of which the archive has only the location."""
    stored = {(file.filename, file.checksum) for file in record.files}
    for entry in json.items(record.aip, "properties", "contentInformations"):
        data_object = entry["dataObject"]
        if (data_object["filename"], data_object["checksum"].lower()) not in stored:
            yield data_object


def write_to(stream: BinaryIO, storages: CheckedStorages, file: StoredFile, stop: Stop) -> None:
    """Writes the first copy that is intact."""
    reasons = []
    for place in file.copies:
        stream.seek(0)
        stream.truncate()
        try:
            stream.writelines(copies.verified(file, copies.read(storages, place, stop)))
            stream.flush()
        except (checksums.Mismatch, Refusal) as fault:
            reasons.append(copies.why_damaged(place, fault))
        else:
            return
    raise copies.no_intact_copy(file, reasons)


def restore(storages: CheckedStorages, file: StoredFile, target: Path, stop: Stop) -> None:
    """Never overwrites, and leaves no file under the target's name unless it is right."""
    if os.path.lexists(target):
        if (
            checksums.checksum_of(checksums.file_chunks(str(target)), file.algorithm)
            != file.checksum
        ):
            raise Problem(f"{target} already exists, with other content. Choose another folder.")
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    unfinished = target.with_name(f".{checksums.fingerprint(target.name)}.part")
    try:
        with unfinished.open("wb") as stream:
            write_to(stream, storages, file, stop)
        unfinished.rename(target)
    finally:
        unfinished.unlink(missing_ok=True)


def temporary_copy(storages: CheckedStorages, file: StoredFile) -> BinaryIO:
    stream = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    try:
        write_to(stream, storages, file, Stop())
    except BaseException:
        stream.close()
        raise
    stream.seek(0)
    return stream
