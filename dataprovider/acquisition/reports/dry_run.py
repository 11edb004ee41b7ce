"""What a run would do. It hashes nothing and records nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

from dataprovider import batches
from dataprovider.acquisition.files import folder_reading, ledger, naming, since, validation
from dataprovider.acquisition.files.candidate import Candidate
from dataprovider.acquisition.files.scan import PathScan
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db.database import Database


@dataclass(frozen=True)
class Prospect:
    path: str
    kind: str
    state: str
    product: str | None = None
    reason: str | None = None


def preview(db: Database, config: Config, name: str, stop: batches.Stop) -> Iterator[Prospect]:
    chain = config.chain(name)
    for date in since.dates_of(db, name, chain):
        scan = PathScan(config, date, stop)
        for found in batches.batched(scan.files()):
            if news := ledger.news(db, name, date.kind, found):
                news.sort(key=lambda file: file.location)
                yield from _prospects(
                    ledger.candidates(db, name, date.kind, chain.files, "", news), chain, date, stop
                )
        for path, reason in scan.notes.problems:
            yield Prospect(path, date.kind, FileState.ERROR, reason=reason)
        if scan.notes.rescan_at:
            yield Prospect(date.path, date.kind, FileState.IN_PROGRESS, reason="still arriving")


def _prospects(
    batch: list[Candidate], chain: Chain, date: since.SinceDate, stop: batches.Stop
) -> Iterator[Prospect]:
    for candidate in batch:
        if chain.late_files == "skip" and candidate.is_late(date.since):
            candidate.conclude(FileState.SKIPPED, "late")
        folder_reading.hold_back_the_unfit([candidate])
        validation.validate([candidate], chain, stop, will_be_read=False)
        naming.name_products([candidate], chain)
        entry = candidate.entry
        yield Prospect(entry.path, entry.kind, entry.state, entry.product, entry.error)
