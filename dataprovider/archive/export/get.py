"""Gets files out of the archive, and verifies each against its checksum.

`Getter` does the work of the `get` command. The other exports use the functions here.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dataprovider.archive import copies, history
from dataprovider.archive.care import damage
from dataprovider.archive.errors import Refusal
from dataprovider.archive.export import arrangement
from dataprovider.archive.export.safe_names import name_of
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.names import as_text, first_few, folders_above
from dataprovider.oais import file_tree

_MOST_REMARKS = 5  # At most this many damaged copies are reported for one AIP.


def references(record: Record) -> Iterator[json.Json]:
    """Yields the data objects that are not stored: the archive has only their locations."""
    stored = {(file.filename, file.checksum) for file in record.files}
    for entry in file_tree.contents_of(record.aip):
        data_object = entry["dataObject"]
        if (data_object["filename"], data_object["checksum"].lower()) not in stored:
            yield data_object


def write_to(stream: BinaryIO, storages: CheckedStorages, file: StoredFile, stop: Stop) -> None:
    """Writes the first intact copy of a file to the stream. Raises Problem if there is none."""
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
    """Makes the folder `path` below `to`.

    Raises Problem if a part of `path` is a symbolic link, which could lead the files elsewhere.
    """
    if path:
        for inner in (path, *folders_above(path)):
            if os.path.islink(f"{to}/{inner}"):
                raise Problem(f"{to / inner} is a link. Choose another folder.")
    (to / path).mkdir(parents=True, exist_ok=True)


def restore(storages: CheckedStorages, file: StoredFile, to: Path, path: str, stop: Stop) -> None:
    """Restores a file to `path` below `to`. It gets that name only once it is verified.

    It never overwrites. A file that is there already is accepted if its checksum is right, and
    raises Problem otherwise.
    """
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


class Getter:
    """Restores one AIP after another into one folder."""

    def __init__(self, ownership: Ownership, to: Path, as_sources: bool, stop: Stop) -> None:
        self._ownership, self._storages, self._stop = ownership, ownership.storages.readable(), stop
        self._to, self._as_sources = to, as_sources
        self._taken: set[str] = set()
        self.remarks: list[str] = []  # These are messages about the last AIP that was restored.

    def of(self, record: Record) -> Iterator[tuple[Path, str | None]]:
        """Restores a version, and yields each file's path with its error, or with None on success.

        If its paths clash with those of an earlier version, it goes into a folder of its own.
        """
        files, empty_folders = arrangement.arranged(
            record, self._ownership.config, self._as_sources
        )
        self.remarks = list(_remarks(record, files))
        own = {path if self._as_sources else path.partition("/")[0] for _, path in files}
        apart = "" if self._taken.isdisjoint(own) else f"{name_of(record)}/"
        self._taken |= own
        for file, path in (*files, *((None, folder) for folder in empty_folders)):
            try:
                if file:
                    restore(self._storages, file, self._to, apart + path, self._stop)
                    yield self._to / (apart + path), None
                else:
                    make_folder(self._to, apart + path)
            except (Problem, OSError) as error:
                yield self._to / (apart + path), as_text(cause(error))
        met = damage.note_what_was_met(self._ownership, self._storages, record, history.operator())
        self.remarks += met[:_MOST_REMARKS]


def _remarks(record: Record, files: arrangement.Placed) -> Iterator[str]:
    if twins := arrangement.unplaced_twins(record, files):
        yield (
            f"{first_few(twins)}: the AIP lists the same name and bytes more than once, and does "
            "not say where the others lay. One of each is restored."
        )
    for data_object in references(record):
        where = ", ".join(
            f"{location['url']} ({location['storage']})" for location in data_object["locations"]
        )
        yield f"{data_object['filename']} is only a reference. It is at {where}"
    if not files:
        yield f"{record.provider_id} V{record.version} has no stored file."
