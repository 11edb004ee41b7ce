"""One run of one chain: its lock, its session and its tally."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection, Index

from dataprovider import clock, events
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Causes, Failure
from dataprovider.acquisition.context import Site
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.batches import BatchSize, Interrupted, Stop, stoppable_by
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.locks import Lock
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id
from dataprovider.errors import Busy, Unavailable

MOST_NAMED = 100


class SessionTotals(TableModel, table=True):
    __tablename__ = "sessions"
    __table_args__ = (
        Index("sessions_by_name", "chain", "name", unique=True),
        Index("sessions_in_order", "chain", "id"),
    )

    id: int | None = row_id()
    chain: str
    name: str
    started: float
    scanned: int = 0
    acquired: int = 0


_sessions = Rows(SessionTotals)


@dataclass
class Tally:
    seen: int = 0  # files that a scan came across
    scanned: int = 0  # of those, the new and the changed
    acquired: int = 0
    downloaded: int = 0  # bytes
    read: int = 0  # bytes, of local files
    too_old: int = 0
    late: int = 0
    left_out: int = 0  # files that no chain takes
    first_left_out: list[tuple[str, str]] = field(default_factory=list)  # paths, and why
    never_archived: int = 0  # contents that were overwritten, or went away
    displaced: list[int | None] = field(default_factory=list)  # entries that await an answer
    left_out_of_folders: int = 0
    hints: list[str] = field(default_factory=list)
    failed: int = 0
    failures: list[Failure] = field(default_factory=list)  # the first few
    causes: Causes = field(default_factory=Causes)

    def begin_a_scan(self) -> None:
        self.seen = self.too_old = self.late = self.left_out = 0
        self.first_left_out, self.hints = [], []

    def fail(self, failure: Failure) -> None:
        self.failed += 1
        self.causes.add(failure)
        if len(self.failures) < MOST_NAMED:
            self.failures.append(failure)


@dataclass
class Run:
    db: Database
    config: Config
    name: str
    chain: Chain
    session: str
    started: float
    number: int
    lock: Lock
    stop: Stop
    site: Site
    after_batch: Callable[[], None] = lambda: None
    wait_for_the_ingest: Callable[[], None] | None = None  # where no other thread sees to it
    out_of_reach: dict[str, str] = field(default_factory=dict)  # scan paths on servers, and why
    is_out_of_room: bool = False  # in the spool, and waiting has not helped
    has_all_files: bool = False  # so a product that is complete will not change again
    tally: Tally = field(default_factory=Tally)
    batch_size: BatchSize = field(default_factory=BatchSize)
    rescan_at: float | None = None  # when a file that a scan plugin waits for will have settled

    @contextmanager
    def write(self, one_at_a_time: str | None = None) -> Iterator[Connection]:
        """A transaction, provided that this is still the only run of the chain."""
        self.lock.check()
        with self.db.write(one_at_a_time, is_private=not self.config.broker) as connection:
            yield connection

    @contextmanager
    def changing_state(self) -> Iterator[control.ChainState]:
        self.lock.check()
        with control.changing(self.db, self.name, is_private=True) as state:
            yield state

    def count(self, connection: Connection, scanned: int = 0, acquired: int = 0) -> None:
        """Adds to the session, which comes to exist only when something happens in it."""
        self.tally.scanned += scanned
        self.tally.acquired += acquired
        added = connection.execute(
            _sessions.update()
            .where(_sessions.c.chain == self.name, _sessions.c.name == self.session)
            .values(scanned=_sessions.c.scanned + scanned, acquired=_sessions.c.acquired + acquired)
        )
        if not added.rowcount:
            first = _sessions.new(chain=self.name, name=self.session, started=self.started)
            first.scanned, first.acquired = scanned, acquired
            _sessions.add(connection, [first])

    def note_loss(self, entry: Entry) -> None:
        self.tally.never_archived += 1
        events.warning("file.lost", entry.error or "", chain=self.name, path=entry.path)

    def fail(self, subject: str, state: str, reason: str, is_news: bool = True) -> None:
        self.tally.fail(Failure(subject, state, reason))
        if is_news:
            events.warning(
                "file.failed", reason, chain=self.name, session=self.session, path=subject
            )


@contextmanager
def chain_lock(db: Database, name: str, patience: float = 0.5) -> Iterator[Lock]:
    with db.try_lock(control.lock_name(name), patience) as lock:
        if lock is None:
            raise Busy(f"Chain {name} is busy: another process is running it. Try again later.")
        yield lock


@contextmanager
def begin(
    site: Site, name: str, lock: Lock, stop: Stop, session: str | None = None
) -> Iterator[Run]:
    """Starts a run. `dataprovider stop` sets its `stop`, from whichever process."""
    db, config, now = site.db, site.config, time.time()
    with control.changing(db, name) as state:
        state.run = number = state.run + 1
        state.scanning, state.stopped = True, False
    ended = threading.Event()
    threading.Thread(target=_watch_for_stop, args=(db, name, stop, ended), daemon=True).start()
    try:
        with stoppable_by(stop):
            session = session or clock.iso(now)
            yield Run(db, config, name, config.chain(name), session, now, number, lock, stop, site)
    except Interrupted:
        control.stop(db, name)
        raise
    finally:
        ended.set()
    with control.changing(db, name) as state:
        state.scanning = False


def _watch_for_stop(db: Database, name: str, stop: Stop, ended: threading.Event) -> None:
    while not ended.wait(0.2):
        with suppress(Unavailable):  # the run itself will notice
            if control.states(db)[name].stopped:
                stop.set()
