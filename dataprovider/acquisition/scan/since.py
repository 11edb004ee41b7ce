"""The since-date of each scan path of each kind of file."""

from sqlalchemy import Index
from sqlmodel import select

from dataprovider.config.chain import Chain
from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel, row_id


class SinceDate(TableModel, table=True):
    __tablename__ = "scan_paths"
    __table_args__ = (Index("scan_paths_of_chain", "chain"),)

    id: int | None = row_id()
    chain: str
    kind: str
    path: str
    # This is the `since` from chains.yaml. It is stored so that a change to it can be noticed.
    configured: float | None = None
    # Files older than this are not processed. It comes from chains.yaml or from `since --set`.
    floor: float | None = None
    # Scans move this date forward. An unknown file that is older than it is late.
    since: float | None = None

    def set_to(self, date: float | None) -> None:
        self.floor = self.since = date


def dates_of(db: Database, name: str, chain: Chain) -> list[SinceDate]:
    """Returns the since-date of each configured scan path, in the order of chains.yaml.

    A date is reset if its `since` in chains.yaml has changed. Nothing is saved.
    """
    found = db.find(select(SinceDate).where(SinceDate.chain == name))
    stored = {(date.kind, date.path): date for date in found}
    dates = []
    for kind, settings in chain.files.items():
        for scan_path in settings.paths:
            path = str(scan_path.path)
            date = stored.get((kind, path)) or SinceDate(chain=name, kind=kind, path=path)
            if date.configured != scan_path.since:
                date.configured = scan_path.since
                date.set_to(scan_path.since)
            dates.append(date)
    return dates


def save(db: Database, dates: list[SinceDate]) -> None:
    """Saves the dates. The caller must hold the chain's lock."""
    with db.session() as session:
        for date in dates:
            session.merge(date)
