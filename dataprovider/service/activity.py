"""Keeps an entry for each thing that a person has done to the site, and logs it in a service.

An action has the name of the command that does it, also if it came by a route or a button.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sqlalchemy import Connection, Index, select

from dataprovider import batches, clock, events
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.errors import Problem, Unavailable, without_passwords
from dataprovider.formats.json import Json
from dataprovider.names import as_text

ACTIONS = (
    *("run", "restart-errors", "redescribe", "dismiss", "stop", "pause", "resume", "since"),
    *("accept-gap", "withdraw-gap", "submit", "retry", "decide"),
    *("edit", "hold", "delete", "undelete", "expire"),
    *("verify", "replicate", "retire", "rebuild", "configure"),
)
_UNFINISHED = "under way, or killed"
# An act that is unfinished after this many seconds is logged as it is, and again when it ends.
_PATIENCE = 600


class Act(TableModel, table=True):
    __tablename__ = "activity"
    __table_args__ = (
        Index("activity_by_time", "at"),
        sparse_index("activity_unfinished", "work", where_set="work"),
        sparse_index("activity_to_log", "log_at", where_set="log_at"),
    )

    id: int | None = row_id()
    at: float
    actor: str
    action: str = word()
    target: str
    count: int | None = None
    reason: str | None = None
    # Until a change to a selection is finished, this is the key of its rows in `selected`.
    work: str | None = word()

    outcome: str | None = None  # This says how it ended, if the count does not say it all.
    log_at: float | None = None  # A service is to log it at this time. It is None once logged.

    def to_json(self) -> Json:
        own = {"actor": self.actor, "action": self.action, "target": self.target}
        return {"time": clock.iso(self.at), **own, "count": self.count, "reason": self.reason}


acts = Rows(Act)
LOGGING_DUE = DueColumn(acts.c.log_at)


def add(
    connection: Connection,
    actor: str,
    action: str,
    target: str,
    count: int | None = None,
    reason: str | None = None,
    work: str | None = None,
    is_over: bool = True,
) -> Act:
    """Adds an entry. If it is not over, call `end` later."""
    assert action in ACTIONS
    now, target = time.time(), without_passwords(as_text(target))
    act = acts.new(at=now, actor=actor, action=action, target=target, count=count, reason=reason)
    act.work, act.outcome = work, None if is_over else _UNFINISHED
    act.log_at = now if is_over else now + _PATIENCE
    values = {column.name: getattr(act, column.name) for column in acts.c if not column.primary_key}
    act.id = connection.scalar(acts.table.insert().values(values).returning(acts.c.id))
    return act


def end(connection: Connection, act: Act, outcome: str | None) -> None:
    act.work, act.log_at = None, time.time()
    act.outcome = outcome and without_passwords(as_text(outcome))
    acts.save(connection, [act], "count", "work", "outcome", "log_at")


def record(
    db: Database,
    actor: str,
    action: str,
    target: str,
    count: int | None = None,
    reason: str | None = None,
) -> None:
    """Adds the entry for something that has just been done."""
    with db.write() as connection:
        add(connection, actor, action, target, count, reason)


@dataclass
class Result:
    """What a long act has done so far."""

    count: int = 0
    outcome: str | None = None


@contextmanager
def under_way(
    db: Database, actor: str, action: str, target: str, reason: str | None = None
) -> Iterator[Result]:
    """Adds an entry at once, so that a kill cannot lose it, and completes it after the block."""
    with db.write(is_private=True) as connection:
        act = add(connection, actor, action, target, None, reason, is_over=False)
    result = Result()
    try:
        yield result
    except BaseException as error:
        result.outcome = f"failed: {error}" if isinstance(error, Problem) else "cut short"
        raise
    finally:
        act.count = result.count
        with suppress(Unavailable), db.write(is_private=True) as connection:
            end(connection, act, result.outcome)


def listed(
    db: Database,
    after: float | None = None,
    before: float | None = None,
    actor: str | None = None,
    actions: Sequence[str] = (),
) -> Iterator[Json]:
    """Yields the entries that match, the oldest first."""
    query = acts.query.where(*conditions(after, before, actor, actions))
    for page in queries.pages(db, query, acts.c.id):
        yield from (act.to_json() | {"outcome": act.outcome} for act in acts.of(page))


def conditions(
    after: float | None, before: float | None, actor: str | None, actions: Sequence[str]
) -> list[queries.Condition]:
    """Returns the conditions for these filters. The actor `ana` also stands for `ana@any-host`."""
    where = [] if after is None else [acts.c.at >= after]
    where += [] if before is None else [acts.c.at < before]
    where += [acts.c.action.in_(actions)] if actions else []
    if actor is not None:
        on_a_host = acts.c.actor.startswith(f"{actor}@", autoescape=True)
        where.append((acts.c.actor == actor) | on_a_host)
    return where


def log_the_due(db: Database) -> int:
    """Writes one batch of entries to this process's log. Returns how many there were."""
    due = select(acts.c.id).where(acts.c.log_at <= time.time()).order_by(acts.c.log_at)
    with db.write("activity", is_private=True) as connection:
        ids = connection.scalars(due.limit(batches.MOST_ITEMS)).all()
        with acts.editing(connection, queries.among(connection, acts.c.id, ids)) as found:
            for act in found:
                act.log_at = None
                told = {"count": act.count, "reason": act.reason, "outcome": act.outcome}
                message = f"{act.action} {act.target}"
                what = {"actor": act.actor, "at": clock.iso(act.at), **told}
                events.info(f"activity.{act.action}", message, **what)
    return len(found)
