"""Provides transactions and locks that behave the same on SQLite and on PostgreSQL."""

import fcntl
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import Connection, Executable, Row, Select, event, func, select, text
from sqlalchemy.exc import DatabaseError, DBAPIError, InterfaceError, OperationalError
from sqlmodel import Session

from dataprovider.batches import Stop
from dataprovider.db import engines
from dataprovider.db.locks import AdvisoryLock, FileLock, Lock, LockSession, number_of
from dataprovider.errors import Replaced, Unavailable, cause, without_passwords

SQLITE_FILE = "dataprovider.db"
_IF_DAMAGED = " Move it away with its -wal and -shm files, then run `dataprovider rebuild`."
# These error codes of PostgreSQL mean that the database cannot be used. Each has its advice.
_UNUSABLE: dict[str | None, str] = {
    "42501": "",  # The user lacks a privilege.
    "25006": "",  # The database is read-only.
    "42P01": " If it was made anew, run `dataprovider rebuild`.",  # A table is missing.
}

T = TypeVar("T")
AnyRow = Row[*tuple[Any, ...]]


class _ThreadConnections(threading.local):
    """Counts the connections that a thread has open, with one item of `open` for each.

    A thread that has a connection may open a second. It must not wait for the semaphore again, as
    that could deadlock.
    """

    def __init__(self) -> None:
        self.open: list[None] = []


class Database:
    """The site's database, which is SQLite if there is no URL.

    On PostgreSQL, at most `threads` threads use it at a time, each with one or two connections.
    """

    def __init__(self, url: str | None, state_dir: Path, threads: int = 4) -> None:
        self.is_sqlite = url is None
        self.name = without_passwords(url) if url else str(state_dir / SQLITE_FILE)
        self._lock_file = state_dir / "locks"
        self._listeners: tuple[threading.Event, ...] = ()
        self.engine = (
            engines.postgres_engine(url, threads)
            if url
            else engines.sqlite_engine(state_dir / SQLITE_FILE)
        )
        self._lock_session = LockSession(self.engine)
        self.new_lock: Callable[[str], Lock] = (
            partial(AdvisoryLock, self._lock_session) if url else partial(FileLock, self._lock_file)
        )
        self._free, self._connections = threading.Semaphore(threads), _ThreadConnections()
        self._inode: int | None = None
        if self.is_sqlite:
            event.listen(self.engine, "first_connect", self._note_the_file)

    def _note_the_file(self, *_: object) -> None:
        with suppress(OSError):
            self._inode = os.stat(self.name).st_ino

    def require_in_place(self) -> None:
        """Raises Replaced if the SQLite file has been removed or replaced since it was opened.

        SQLite would go on using the removed file, and all that it then wrote would be lost.
        """
        try:
            if self._inode is None or os.stat(self.name).st_ino == self._inode:
                return
        except FileNotFoundError:
            pass
        except OSError:
            return  # This error does not show whether the file is still there.
        raise Replaced(
            f"The database {self.name} was removed or replaced while in use. "
            "Run `dataprovider rebuild`, then start again."
        )

    def require_no_pooler(self) -> None:
        """Refuses a pooler in transaction or statement mode. One in session mode does no harm."""
        if self.is_sqlite:
            return
        try:
            is_shared = engines.shares_sessions(self.engine)
        except self.engine.dialect.loaded_dbapi.Error as error:
            raise self._unusable(error) from error
        if is_shared:
            raise Unavailable(
                f"The database {self.name} is behind a pooler in transaction mode, such as "
                "PgBouncer with `pool_mode = transaction`. Locks do not work there, so two runs "
                "could enter one chain. Set `pool_mode = session`, or connect to PostgreSQL itself."
            )

    def close(self) -> None:
        self._lock_session.close()
        self.engine.dispose()

    def identity(self) -> str | None:
        """Returns an id that tells a PostgreSQL database from its copies, or None on SQLite.

        It is made of the server's id, or 0 if we may not read that, and the database's oid.
        """
        if self.is_sqlite:
            return None
        may_ask = self.scalar(
            text("SELECT has_function_privilege('pg_control_system()', 'execute')")
        )
        server = may_ask and self.scalar(text("SELECT system_identifier FROM pg_control_system()"))
        own = self.scalar(text("SELECT oid FROM pg_database WHERE datname = current_database()"))
        return f"{server or 0}/{own}"

    def is_beside(self, other: str) -> bool:
        """Tells whether `other` is the identity of another database on our own server."""
        own = self.identity()
        if own is None or own == other:
            return False
        server = own.partition("/")[0]
        return other in (
            f"{server}/{oid}" for (oid,) in self.rows(text("SELECT oid FROM pg_database"))
        )

    def wake_on_commit(self, event: threading.Event) -> None:
        """Sets the event after each commit of this process, so its workers need not poll."""
        self._listeners += (event,)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with (
            self._reporting_outages(),
            self._within_the_bound(),
            self.engine.connect() as connection,
        ):
            yield connection

    @contextmanager
    def write(
        self, one_at_a_time: str | None = None, is_private: bool = False
    ) -> Iterator[Connection]:
        """Opens a transaction, and commits it when the block ends.

        Transactions with the same `one_at_a_time` name run one after another. On SQLite, all do.

        Set `is_private` if nothing outside the database acts on the change before a later commit.
        SQLite then leaves the flush to that commit, and after a power cut the step is simply
        redone.
        """
        with self._reporting_outages(), self._turn(), self.engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql(
                    f"PRAGMA synchronous = {'NORMAL' if is_private else 'FULL'}"
                )
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif one_at_a_time:
                connection.execute(select(func.pg_advisory_xact_lock(number_of(one_at_a_time))))
            yield connection
        self.announce_a_commit()

    def announce_a_commit(self) -> None:
        for listener in self._listeners:
            listener.set()

    @contextmanager
    def _within_the_bound(self) -> Iterator[None]:
        """Waits until fewer than `threads` other threads use PostgreSQL. SQLite has no limit."""
        own = self._connections.open
        with nullcontext() if own or self.is_sqlite else self._free:
            own.append(None)
            try:
                yield
            finally:
                own.pop()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Waits until this thread may write.

        On SQLite, writers queue for a file lock. SQLite's own busy handler polls at growing
        intervals, which wastes time.
        """
        if not self.is_sqlite:
            with self._within_the_bound():
                yield
            return
        try:
            descriptor = os.open(self._lock_file.with_name("turn"), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise Unavailable(f"The database {self.name} cannot be used: {cause(error)}.") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    @contextmanager
    def session(
        self, one_at_a_time: str | None = None, is_private: bool = False
    ) -> Iterator[Session]:
        """Opens a transaction as `write` does, with a session that saves its objects' changes."""
        with self.write(one_at_a_time, is_private) as connection, Session(connection) as session:
            yield session
            session.flush()

    def find(self, query: Select[T]) -> list[T]:
        """Returns the objects that a query selects. Changes to them are not saved."""
        with self.read() as connection, Session(connection) as session:
            return list(session.scalars(query))

    def stream(self, query: Select[T]) -> Iterator[T]:
        """Yields the objects that a query selects, keeping only a few in memory at a time."""
        with self.read() as connection, Session(connection) as session:
            if not self.is_sqlite:
                # The output may go to a pager, where a person can pause for any length of time.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield from session.scalars(query, execution_options={"yield_per": 200})

    def rows(self, query: Executable) -> list[AnyRow]:
        with self.read() as connection:
            return list(connection.execute(query).all())

    def scalar(self, query: Executable) -> Any:
        with self.read() as connection:
            return connection.scalar(query)

    @contextmanager
    def try_lock(self, name: str, patience: float = 0) -> Iterator[Lock | None]:
        """Holds the named lock, or gives None if it is still taken after `patience` seconds."""
        lock, deadline = self.new_lock(name), time.monotonic() + patience
        with self._reporting_outages():
            while not (taken := lock.acquire()) and time.monotonic() < deadline:
                time.sleep(0.02)
        try:
            yield lock if taken else None
        finally:
            if taken:
                lock.release()

    @contextmanager
    def lock(self, name: str, stop: Stop) -> Iterator[None]:
        """Holds the named lock, after waiting for as long as it takes or until told to stop."""
        while True:
            with self.try_lock(name, patience=0.2) as lock:
                if lock:
                    yield
                    return
            stop.check()

    def is_locked(self, name: str) -> bool:
        with self.try_lock(name) as lock:
            return lock is None

    @contextmanager
    def _reporting_outages(self) -> Iterator[None]:
        """Turns a driver's error into Unavailable if it shows that the database is unusable."""
        self.require_in_place()
        try:
            yield
        except DBAPIError as error:
            state = getattr(error.orig, "sqlstate", None)
            is_outage = isinstance(error, OperationalError | InterfaceError)
            is_damage = type(error) is DatabaseError
            if not (is_outage or is_damage or state in _UNUSABLE or error.connection_invalidated):
                raise
            advice = _IF_DAMAGED if is_damage and self.is_sqlite else _UNUSABLE.get(state, "")
            raise self._unusable(error.orig, advice) from error

    def _unusable(self, error: BaseException | None, advice: str = "") -> Unavailable:
        reason = without_passwords(str(error).strip().partition("\n")[0])
        return Unavailable(f"The database {self.name} cannot be used: {reason}.{advice}")
