"""One run of one chain: its lock, its session, and the tally of what it has done."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection, Index

from dataprovider import clock, events
from dataprovider.acquisition import control, stopping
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

# A report names at most this many items, and only counts the rest.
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
    """The counts and the examples that go into a run's report."""

    seen: int = 0  # This counts all the files that the scan came across.
    scanned: int = 0  # This counts the files among them that were new or had changed.
    acquired: int = 0
    downloaded: int = 0  # This is in bytes.
    read: int = 0  # This is in bytes, and counts only local files.
    too_old: int = 0
    late: int = 0
    left_out: int = 0  # This counts the files that no chain takes.
    # These are the paths of the first such files, each with the reason.
    first_left_out: list[tuple[str, str]] = field(default_factory=list)
    # This counts the files that were overwritten or removed before they were archived.
    never_archived: int = 0
    # These are the ids of the entries that left their product while its request was in flight. The
    # answer decides whether they are lost.
    displaced: list[int | None] = field(default_factory=list)
    left_out_of_folders: int = 0
    hints: list[str] = field(default_factory=list)
    failed: int = 0
    failures: list[Failure] = field(default_factory=list)  # Only the first MOST_NAMED are kept.
    causes: Causes = field(default_factory=Causes)

    def begin_a_scan(self) -> None:
        """Resets the counts that each scan makes afresh, since a run may scan more than once."""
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
    # A one-off run calls this to let the ingest catch up. In a service it is None, since other
    # threads drive the ingest.
    wait_for_the_ingest: Callable[[], None] | None = None
    # This gives the reason for each scan path whose server could not be reached.
    out_of_reach: dict[str, str] = field(default_factory=dict)
    is_out_of_room: bool = False  # This is set if the spool is full, and waiting has not made room.
    # This is set once the scan is over, so that a complete product will not change in this run.
    has_all_files: bool = False
    tally: Tally = field(default_factory=Tally)
    batch_size: BatchSize = field(default_factory=BatchSize)
    # If a scan plugin is waiting for a file, this is when that file will have settled.
    rescan_at: float | None = None

    @contextmanager
    def write(self, one_at_a_time: str | None = None) -> Iterator[Connection]:
        """Opens a transaction, after checking that this run still holds the chain's lock."""
        self.lock.check()
        with self.db.write(one_at_a_time, is_private=not self.config.broker) as connection:
            yield connection

    @contextmanager
    def changing_state(self) -> Iterator[control.ChainState]:
        self.lock.check()
        with control.changing(self.db, self.name, is_private=True) as state:
            yield state

    def count(self, connection: Connection, scanned: int = 0, acquired: int = 0) -> None:
        """Adds to the totals of the run and its session.

        The session's row is created on first use, so a run in which nothing happens leaves no
        session.
        """
        self.tally.scanned += scanned
        self.tally.acquired += acquired
        add_to_session(connection, self.name, self.session, self.started, scanned, acquired)

    def note_loss(self, entry: Entry) -> None:
        """Counts and logs a file that was overwritten or removed before it was archived."""
        self.tally.never_archived += 1
        events.warning("file.lost", entry.error or "", chain=self.name, path=entry.path)

    def fail(self, subject: str, state: str, reason: str, is_news: bool = True) -> None:
        """Counts a failure, and also logs it if `is_news` is true."""
        self.tally.fail(Failure(subject, state, reason))
        if is_news:
            events.warning(
                "file.failed", reason, chain=self.name, session=self.session, path=subject
            )


def add_to_session(
    connection: Connection, chain: str, name: str, started: float, scanned: int, acquired: int
) -> None:
    """Adds to the totals of a session, and creates its row if it has none."""
    added = connection.execute(
        _sessions.update()
        .where(_sessions.c.chain == chain, _sessions.c.name == name)
        .values(scanned=_sessions.c.scanned + scanned, acquired=_sessions.c.acquired + acquired)
    )
    if not added.rowcount:
        _sessions.add(connection, _sessions.of([(None, chain, name, started, scanned, acquired)]))


@contextmanager
def chain_lock(db: Database, name: str, patience: float = 0.5) -> Iterator[Lock]:
    """Holds the lock that lets one process run a chain. Raises Busy after `patience` seconds."""
    with db.try_lock(control.lock_name(name), patience) as lock:
        if lock is None:
            raise Busy(f"Chain {name} is busy: another process is running it. Try again later.")
        yield lock


@contextmanager
def begin(
    site: Site, name: str, lock: Lock, stop: Stop, session: str | None = None
) -> Iterator[Run]:
    """Starts a run, and yields it.

    A thread sets `stop` when any process stops the chain, as `dataprovider stop` does.
    """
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
        stopping.stop(db, name)
        raise
    finally:
        ended.set()
    with control.changing(db, name) as state:
        state.scanning = False


def _watch_for_stop(db: Database, name: str, stop: Stop, ended: threading.Event) -> None:
    while not ended.wait(0.2):
        with suppress(Unavailable):  # The run itself will notice that the database is down.
            if control.states(db)[name].stopped:
                stop.set()
