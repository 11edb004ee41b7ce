"""Gets files out of the archive, verified."""

import os
import tempfile
from collections.abc import Iterator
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
from dataprovider.names import folders_above
from dataprovider.oais import file_tree


def references(record: Record) -> Iterator[json.Json]:
    """The data objects of which the archive has only the location."""
    stored = {(file.filename, file.checksum) for file in record.files}
    for entry in file_tree.contents_of(record.aip):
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
            stream.writelines(copies.read_verified(storages, file, place, stop))
            stream.flush()
        except (checksums.Mismatch, Refusal) as fault:
            reasons.append(copies.why_damaged(place, fault))
        else:
            return
    raise copies.no_intact_copy(file, reasons)


def make_folder(to: Path, path: str) -> None:
    """A link that is in the way must not lead the files elsewhere."""
    for inner in (path, *folders_above(path)) if path else ():
        if os.path.islink(f"{to}/{inner}"):
            raise Problem(f"{to / inner} is a link. Choose another folder.")
    (to / path).mkdir(parents=True, exist_ok=True)


def restore(storages: CheckedStorages, file: StoredFile, to: Path, path: str, stop: Stop) -> None:
    """Never overwrites, and leaves no file under the target's name unless it is right."""
    make_folder(to, os.path.dirname(path))
    target = to / path
    if os.path.lexists(target):
        if (
            checksums.checksum_of(checksums.file_chunks(str(target)), file.algorithm)
            != file.checksum
        ):
            raise Problem(f"{target} already exists, with other content. Choose another folder.")
        return
    unfinished = target.with_name(f".{checksums.fingerprint(target.name)}.part")
    try:
        unfinished.unlink(missing_ok=True)
        with unfinished.open("xb") as stream:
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
