"""The routine audit, with which a service checks the copies in a storage a batch at a time.

It starts with the copies that were written or checked longest ago. A *holding* is a row for the
part of one version that one storage has.

Some queries compare `holdings.c.storage + ""`. The empty string keeps the database from using the
index on the storage, where another way to find the rows is quicker.
"""

import time
from collections.abc import Callable

from sqlalchemy import Connection, func, select

from dataprovider import batches, events
from dataprovider.archive import history, write_back
from dataprovider.archive.care.check import Checker, CheckOptions, ReadOnServer
from dataprovider.archive.catalogue.tables import damages, holdings
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.write_back import StorageSchedule
from dataprovider.config.settings import AuditSettings
from dataprovider.db import claims, queries
from dataprovider.db.due import DueColumn

_USUAL_RATE = 50 * 1000**2  # Plans assume this many bytes a second if no `rate` is set.
_LEAST_COST = 8192  # These bytes are added to each version's size, for its record.
_MOST_AT_ONCE = 500
_RETRY_DAMAGE_AFTER = 3600
_LAST_SEEN = DueColumn(holdings.c.seen_at, per=[holdings.c.storage])
_DAMAGE_DUE = DueColumn(damages.c.retry_at, per=[damages.c.storage])


class Audit:
    def __init__(
        self, ownership: Ownership, name: str, settings: AuditSettings, read_on_server: ReadOnServer
    ) -> None:
        self._read_on_server = read_on_server
        self._ownership, self._db, self._name, self._settings = (
            ownership,
            ownership.db,
            name,
            settings,
        )
        self._total, self._total_until, self._warned_at = 0, 0.0, 0.0

    def next_due(self) -> tuple[float, bool] | None:
        """Returns when the next batch is due, and whether a copy is overdue already.

        Returns None if the storage holds nothing.
        """
        with self._db.read() as connection:
            oldest = _LAST_SEEN.earliest(connection, self._name)
            if oldest is None:
                return None
            retry = _DAMAGE_DUE.earliest(connection, self._name)
        due = min(oldest + self._interval(), float("inf") if retry is None else retry)
        state = write_back.states(self._db).get(self._name)
        if is_behind := oldest < overdue_before(self._settings, time.time()):
            self._warn()
        return max(due, state.audit_from if state else 0), is_behind

    def _interval(self) -> float:
        """Returns the seconds from one check of a copy until its next check is due.

        This is less than `every`, to leave time to check all copies even if all fall due at once.
        """
        if time.monotonic() > self._total_until:
            size = select(func.sum(holdings.c.size + _LEAST_COST)).where(
                holdings.c.storage + "" == self._name
            )
            began, self._total = time.monotonic(), int(self._db.scalar(size) or 0)
            # The sum is slow in a large archive, so cache it for 1,000 times as long as it took.
            self._total_until = began + 1000 * (time.monotonic() - began)
        every, needed = self._settings.every, self._total / (self._settings.rate or _USUAL_RATE)
        return max(every - max(0.1 * every, 1.5 * needed), 0)

    def _warn(self) -> None:
        if time.time() - self._warned_at > 3600:
            self._warned_at = time.time()
            events.warning(
                "audit.behind", f"{self._name} has copies that were not checked in time."
            )

    def take_next(self, stop: batches.Stop, must_yield: Callable[[], bool]) -> int:
        """Checks one batch, and returns how many versions it had.

        The reading pauses while `must_yield` returns True, which means that the ingest has work.
        """
        db = self._db
        with claims.holding(db, holdings.c.claim, free=self._release) as token:
            if not (ids := self._claim(token)):
                return 0
            try:
                options = CheckOptions(
                    [self._name], self._settings.repair, history.the_service("audit")
                )
                pace = _Pace(self._settings.rate, stop, must_yield)
                checks = Checker(self._ownership, options, stop, self._read_on_server, pace.after)
                done = checks.of(ids)
            finally:
                self._release(token)
        trouble = next(
            (finding.detail for finding in done.findings if finding.problem == "unavailable"), None
        )
        if trouble:
            events.warning("audit.postponed", trouble)
            wait = min(write_back.RETRY_AFTER, self._settings.every)
            write_back.note(db, self._name, trouble=trouble, audit_from=time.time() + wait)
        elif write_back.states(db)[self._name].trouble:
            write_back.note(db, self._name, trouble=None)
        return len(ids)

    def _claim(self, token: str) -> list[int]:
        """Claims the next versions to check, and returns their ids.

        It moves the storage's `audit_from` on by bytes / rate, so that all workers share one rate
        limit.
        """
        name, rate, now = self._name, self._settings.rate, time.time()
        free = (
            select(holdings.c.aip, holdings.c.size)
            .where(holdings.c.claim.is_(None))
            .limit(_MOST_AT_ONCE)
        )
        to_retry = (damages.c.storage == name, damages.c.retry_at <= now)
        damaged = free.where(
            holdings.c.storage + "" == name,
            holdings.c.aip.in_(select(damages.c.aip).where(*to_retry)),
        )
        in_turn = free.where(
            holdings.c.storage == name, holdings.c.seen_at <= now - self._interval()
        )
        with self._db.session("upkeep", is_private=True) as session:
            state = session.get(StorageSchedule, name) or StorageSchedule(storage=name)
            connection = session.connection()
            if state.audit_from > now:
                return []
            due = [
                *connection.execute(damaged),
                *connection.execute(in_turn.order_by(holdings.c.seen_at)),
            ]
            sizes = {aip: size + _LEAST_COST for aip, size in due}
            ids = batches.within_bytes(sizes, sizes.__getitem__, rate or 4 * _USUAL_RATE)
            chosen = holdings.c.storage + "" == name, queries.among(connection, holdings.c.aip, ids)
            connection.execute(holdings.update().where(*chosen).values(claim=token))
            self._put_off_retries(connection, ids, now)
            state.audit_from = now + sum(map(sizes.__getitem__, ids)) / rate if rate else 0
            session.add(state)
        return ids

    def _put_off_retries(self, connection: Connection, ids: list[int], now: float) -> None:
        own = damages.c.storage == self._name, queries.among(connection, damages.c.aip, ids)
        later = now + min(_RETRY_DAMAGE_AFTER, self._settings.every)
        connection.execute(damages.update().where(*own).values(retry_at=later))

    def _release(self, token: str) -> None:
        """Releases a claim, and postpones the next check of any damage in the claimed versions."""
        with self._db.write("ingest", is_private=True) as connection:
            ids = connection.scalars(select(holdings.c.aip).where(holdings.c.claim == token)).all()
            self._put_off_retries(connection, list(ids), time.time())
            claims.release(connection, holdings.c.claim, token)


def overdue_before(settings: AuditSettings, now: float) -> float:
    """Returns the time before which a copy's last check makes the copy overdue.

    It allows an extra minute, for a service that is starting.
    """
    return now - settings.every - 60


class _Pace:
    """Slows the reading, to keep to the rate within a large file and to give way to the ingest."""

    def __init__(
        self, rate: int | None, stop: batches.Stop, must_yield: Callable[[], bool]
    ) -> None:
        self._rate, self._stop, self._must_yield = rate, stop, must_yield
        self._free_at = self._asked_at = time.monotonic()

    def after(self, size: int) -> None:
        """Sleeps as long as is needed after a chunk of this size has been read."""
        now = time.monotonic()
        if self._rate:
            self._free_at = max(self._free_at, now - 0.1) + size / self._rate
            self._stop.sleep(self._free_at - now)
        if now - self._asked_at > 1:
            if self._must_yield():
                self._stop.sleep(3)
            self._asked_at = time.monotonic()
