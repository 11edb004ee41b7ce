"""The since-date of each scan path of each kind of file."""

from dataclasses import dataclass

from sqlalchemy import Connection

from dataprovider.acquisition.tables import scan_paths
from dataprovider.config.chain import Chain
from dataprovider.db.database import Database
from dataprovider.db.records import Records


@dataclass(slots=True)
class SinceDate:
    id: int | None
    chain: str
    kind: str
    path: str
    configured: float | None  # kept, to notice when chains.yaml changes it
    floor: float | None  # configured or set by hand: older files are not processed
    since: float | None  # moved by scans: older files that are unknown are late

    def set_to(self, date: float | None) -> None:
        self.floor = self.since = date


_DATES = Records(scan_paths, SinceDate)


def dates_of(db: Database, name: str, chain: Chain) -> list[SinceDate]:
    """The dates of the paths that are configured now, in their order."""
    rows = db.rows(_DATES.query.where(scan_paths.c.chain == name))
    stored = {(date.kind, date.path): date for date in map(_DATES.of, rows)}
    dates = []
    for kind, settings in chain.files.items():
        for scan_path in settings.paths:
            path = str(scan_path.path)
            date = stored.get((kind, path)) or SinceDate(None, name, kind, path, None, None, None)
            if date.configured != scan_path.since:
                date.configured = scan_path.since
                date.set_to(scan_path.since)
            dates.append(date)
    return dates


def save(connection: Connection, dates: list[SinceDate]) -> None:
    """For the holder of the chain's lock."""
    _DATES.insert(connection, [date for date in dates if date.id is None])
    _DATES.update(connection, [date for date in dates if date.id is not None])
