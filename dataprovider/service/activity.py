"""Keeps an entry for each thing that a person has done to the site."""

import time

from sqlalchemy import Connection, Index

from dataprovider import clock
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.formats.json import Json
from dataprovider.names import as_text


class Act(TableModel, table=True):
    __tablename__ = "activity"
    __table_args__ = (
        Index("activity_by_time", "at"),
        sparse_index("activity_unfinished", "work", where_set="work"),
    )

    id: int | None = row_id()
    at: float
    actor: str
    action: str = word()  # This is the name of the command that does it.
    target: str
    count: int | None = None
    reason: str | None = None
    # Until a change to a selection is finished, this is the key of its rows in `selected`.
    work: str | None = word()

    def to_json(self) -> Json:
        own = {"actor": self.actor, "action": self.action, "target": self.target}
        return {"time": clock.iso(self.at), **own, "count": self.count, "reason": self.reason}


acts = Rows(Act)


def add(
    connection: Connection,
    actor: str,
    action: str,
    target: str,
    count: int | None = None,
    reason: str | None = None,
    work: str | None = None,
) -> Act:
    row = (None, time.time(), actor, action, as_text(target), count, reason, work)
    acts.add(connection, added := acts.of([row]))
    return added[0]
