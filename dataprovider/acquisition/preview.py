"""What a run would do. It hashes nothing and records nothing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from dataprovider import batches
from dataprovider.acquisition import ledger, since
from dataprovider.acquisition.ledger import Sighting
from dataprovider.acquisition.reading import Reader, Reading
from dataprovider.acquisition.registration import new_entry
from dataprovider.acquisition.scan import PathScan
from dataprovider.acquisition.states import FileState
from dataprovider.config.site import Config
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
        reader = Reader(chain, chain.files[date.kind], stop)
        for found in batches.batched(scan.files()):
            news = ledger.news(db, name, date.kind, found)
            with db.read() as connection:
                sightings = ledger.sightings(connection, name, date.kind, chain.files, news)
            for sighting in sorted(sightings, key=lambda it: it.file.location):
                yield _prospect(reader, date, sighting)
        for path, reason in scan.problems:
            yield Prospect(path, date.kind, FileState.ERROR, reason=reason)
        if scan.rescan_at:
            yield Prospect(date.path, date.kind, FileState.IN_PROGRESS, reason="still arriving")


def _prospect(reader: Reader, date: since.SinceDate, sighting: Sighting) -> Prospect:
    entry = new_entry(date.chain, date.kind, "", sighting, time.time())
    reading = Reading(sighting, entry)
    if reader.chain.late_files == "skip" and ledger.is_late(sighting, date.since):
        reading.conclude(FileState.SKIPPED, "late")
    for step in (reader.validate, reader.name):
        if reading.verdict is None:
            step(reading)
    return Prospect(entry.path, entry.kind, entry.state, entry.product, entry.error)
