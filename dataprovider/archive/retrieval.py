"""Restores one AIP after another into one folder."""

from collections.abc import Iterator
from pathlib import Path

from dataprovider.archive import arrangement, damage, history, restore
from dataprovider.archive.custody import Custody
from dataprovider.archive.export.safe_names import name_of
from dataprovider.archive.record import Record
from dataprovider.batches import Stop
from dataprovider.errors import Problem, cause
from dataprovider.names import as_text, first_few

_MOST_REMARKS = 5  # of damage in one AIP


class Retrieval:
    def __init__(self, custody: Custody, to: Path, as_sources: bool, stop: Stop) -> None:
        self._custody, self._storages, self._stop = custody, custody.storages.readable(), stop
        self._to, self._as_sources = to, as_sources
        self._taken: set[str] = set()
        self.remarks: list[str] = []  # on the last AIP

    def of(self, record: Record) -> Iterator[tuple[Path, str | None]]:
        """Each file, with why it could not be restored."""
        files, empty_folders = arrangement.arranged(record, self._custody.config, self._as_sources)
        self.remarks = list(_remarks(record, files))
        own = {path if self._as_sources else path.partition("/")[0] for _, path in files}
        apart = "" if self._taken.isdisjoint(own) else f"{name_of(record)}/"
        self._taken |= own
        for file, path in (*files, *((None, folder) for folder in empty_folders)):
            try:
                if file:
                    restore.restore(self._storages, file, self._to, apart + path, self._stop)
                    yield self._to / (apart + path), None
                else:
                    restore.make_folder(self._to, apart + path)
            except (Problem, OSError) as error:
                yield self._to / (apart + path), as_text(cause(error))
        met = damage.note_what_was_met(self._custody, self._storages, record, history.operator())
        self.remarks += met[:_MOST_REMARKS]


def _remarks(record: Record, files: arrangement.Placed) -> Iterator[str]:
    if twins := arrangement.unplaced_twins(record, files):
        yield (
            f"{first_few(twins)}: the AIP lists the same name and bytes more than once, and does "
            "not say where the others lay. One of each is restored."
        )
    for data_object in restore.references(record):
        where = ", ".join(f"{it['url']} ({it['storage']})" for it in data_object["locations"])
        yield f"{data_object['filename']} is only a reference. It is at {where}"
    if not files:
        yield f"{record.provider_id} V{record.version} has no stored file."
