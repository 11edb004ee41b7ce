"""Gets files out of the archive, and verifies each against its checksum.

`Getter` does the work of the `get` command. The other exports use the functions here.
"""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import tee
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dataprovider import batches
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
    reasons: list[str] = []
    for place in file.copies:
        if reasons:  # A damaged copy has been written.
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


def make_folder(to: str | Path, path: str) -> None:
    """Makes the folder `path` below `to`.

    Raises Problem if a part of `path` is a symbolic link, which could lead the files elsewhere.
    """
    if path:
        for inner in (path, *folders_above(path)):
            if os.path.islink(f"{to}/{inner}"):
                raise Problem(f"{Path(to, inner)} is a link. Choose another folder.")
    if not os.path.isdir(folder := f"{to}/{path}"):
        Path(folder).mkdir(parents=True, exist_ok=True)


def restore(
    storages: CheckedStorages, file: StoredFile, to: str | Path, path: str, stop: Stop
) -> None:
    """Restores a file to `path` below `to`. It gets that name only once it is verified.

    It never overwrites. A file that is there already is accepted if its checksum is right, and
    raises Problem otherwise.
    """
    folder, _, name = path.rpartition("/")
    make_folder(to, folder)
    target = os.path.join(to, path)
    if os.path.lexists(target):
        if checksums.checksum_of(checksums.file_chunks(target), file.algorithm) != file.checksum:
            raise Problem(f"{target} already exists, with other content. Choose another folder.")
        return
    unfinished = os.path.join(to, folder, f".{checksums.fingerprint(name)}.part")
    if os.path.lexists(unfinished):  # An earlier attempt was killed.
        os.unlink(unfinished)
    try:
        with open(unfinished, "xb") as stream:
            write_to(stream, storages, file, stop)
        os.rename(unfinished, target)
    except BaseException:
        with suppress(FileNotFoundError):
            os.unlink(unfinished)
        raise


def temporary_copy(storages: CheckedStorages, file: StoredFile) -> BinaryIO:
    stream = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    try:
        write_to(stream, storages, file, Stop())
    except BaseException:
        stream.close()
        raise
    stream.seek(0)
    return stream


class Restored(NamedTuple):
    """The outcome for one version."""

    record: Record
    # These are its files, and any empty folder that could not be made, each with its error or None.
    paths: list[tuple[str, str | None]]
    remarks: list[str]


class _Plan(NamedTuple):
    record: Record
    files: arrangement.Placed
    empty_folders: list[str]


class Getter:
    """Restores AIPs into one folder. Files in a bucket are fetched many at a time."""

    def __init__(self, ownership: Ownership, to: Path, as_sources: bool, stop: Stop) -> None:
        self._ownership, self._storages, self._stop = ownership, ownership.storages.readable(), stop
        self._to, self._as_sources = str(to), as_sources
        self._taken: set[str] = set()

    def restore_all(
        self, records: Iterable[Record], on_file: Callable[[StoredFile], None]
    ) -> Iterator[Restored]:
        """Yields the outcome for each version, in order. `on_file` is told of each file done."""
        storages = self._ownership.storages
        # The threads run ahead, through the files of as many versions as it takes to fill them.
        plans, ahead = tee(map(self._plan, records))
        files = (placed for plan in ahead for placed in plan.files)
        threads = storages.connections(storages.names) or 1
        with closing(batches.in_order(files, self._restore, threads)) as problems:
            for record, placed, empty_folders in plans:
                paths = []
                for file, path in placed:
                    paths.append((self._shown(path), next(problems)))
                    on_file(file)
                for path in empty_folders:
                    if problem := _problem_in(partial(make_folder, self._to, path)):
                        paths.append((self._shown(path), problem))
                yield Restored(record, paths, [*_remarks(record, placed), *self._damage_in(record)])

    def _plan(self, record: Record) -> _Plan:
        """A version whose paths clash with those of an earlier one gets a folder of its own."""
        files, empty = arrangement.arranged(record, self._ownership.config, self._as_sources)
        own = {path if self._as_sources else path.partition("/")[0] for _, path in files}
        if not self._taken.isdisjoint(own):
            files = [(file, f"{name_of(record)}/{path}") for file, path in files]
            empty = [f"{name_of(record)}/{path}" for path in empty]
        self._taken |= own
        return _Plan(record, files, empty)

    def _restore(self, placed: tuple[StoredFile, str]) -> str | None:
        file, path = placed
        return _problem_in(partial(restore, self._storages, file, self._to, path, self._stop))

    def _shown(self, path: str) -> str:
        return path if self._to == "." else os.path.join(self._to, path)

    def _damage_in(self, record: Record) -> list[str]:
        """Lists the damaged copies that reading the version has met, and returns them in words."""
        if not self._storages.faults:
            return []
        met = damage.note_what_was_met(self._ownership, self._storages, record, history.operator())
        return met[:_MOST_REMARKS]


def _problem_in(step: Callable[[], None]) -> str | None:
    """Takes the step, and returns why it failed, or None."""
    try:
        step()
    except (Problem, OSError) as error:
        return as_text(cause(error))
    return None


def _remarks(record: Record, files: arrangement.Placed) -> Iterator[str]:
    has_several = len(file_tree.contents_of(record.aip)) > 1
    if has_several and (twins := arrangement.unplaced_twins(record, files)):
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
