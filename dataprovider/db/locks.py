"""Named locks across processes, which free themselves when their holder dies."""

import errno
import fcntl
import hashlib
import os
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import ClassVar

from sqlalchemy import Connection, Engine, Executable, func, select
from sqlalchemy.exc import SQLAlchemyError

from dataprovider.db import engines
from dataprovider.errors import Unavailable


def number_of(name: str) -> int:
    digest = hashlib.blake2b(name.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 2


class Lock(ABC):
    @abstractmethod
    def acquire(self) -> bool:
        """Takes the lock if it is free. Never waits."""

    @abstractmethod
    def release(self) -> None: ...

    @abstractmethod
    def check(self) -> None:
        """Raises Unavailable if the lock has been lost."""


class FileLock(Lock):
    """One byte of one file, so that locks leave nothing behind.

    The system gives these locks to a process, and drops them all when it closes the file. So the
    file stays open, and threads are kept apart by a set.
    """

    _descriptors: ClassVar[dict[Path, int]] = {}
    _held: ClassVar[set[tuple[Path, int]]] = set()
    _guard = threading.Lock()

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._byte = path, number_of(name)

    def acquire(self) -> bool:
        with self._guard:
            if (self._path, self._byte) in self._held:
                return False
            if self._path not in self._descriptors:
                self._descriptors[self._path] = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                self._set(fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return False
                raise
            self._held.add((self._path, self._byte))
            return True

    def release(self) -> None:
        with self._guard:
            self._set(fcntl.LOCK_UN)
            self._held.discard((self._path, self._byte))
            if all(path != self._path for path, _ in self._held):
                os.close(self._descriptors.pop(self._path))

    def check(self) -> None:
        """A file lock lasts as long as its process."""

    def _set(self, operation: int) -> None:
        fcntl.lockf(self._descriptors[self._path], operation, 1, self._byte)


class LockSession:
    """The one PostgreSQL connection that holds all of a process's locks.

    A thread keeps it busy. If the process freezes, the server ends it, and its locks are free.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._guard = engine, threading.RLock()
        self._connection: Connection | None = None
        self._held: set[int] = set()  # the server would give a session the same lock twice
        self._closed = threading.Event()

    def acquire(self, number: int) -> Connection | None:
        """The connection that now holds the lock."""
        with self._guard:
            if number in self._held:
                return None
            query = select(func.pg_try_advisory_lock(number))
            if (taken := self.ask(self._connection, query)) is None:
                taken = self._connect().scalar(query)
            if taken:
                self._held.add(number)
            return self._connection if taken else None

    def release(self, number: int, connection: Connection | None) -> None:
        with self._guard:
            self._held.discard(number)
            self.ask(connection, select(func.pg_advisory_unlock(number)))

    def ask(self, connection: Connection | None, query: Executable) -> object:
        """None if that connection has been lost."""
        with self._guard:
            if connection is not None and connection is self._connection:
                try:
                    return connection.scalar(query)
                except BaseException as error:
                    self.close()
                    if not isinstance(error, SQLAlchemyError):
                        raise
            return None

    def close(self) -> None:
        with self._guard, suppress(SQLAlchemyError):
            connection, self._connection = self._connection, None
            self._closed.set()
            if connection is not None:
                connection.close()

    def _connect(self) -> Connection:
        connection = self._engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        connection.detach()  # no one else may be given it, with its locks and its time-out
        self._connection, self._closed = connection, threading.Event()
        if (connection.dialect.server_version_info or ()) >= (14,):
            connection.exec_driver_sql(f"SET idle_session_timeout = {engines.FROZEN_AFTER * 1000}")
        threading.Thread(target=self._beat, args=(connection, self._closed), daemon=True).start()
        return connection

    def _beat(self, connection: Connection, closed: threading.Event) -> None:
        while not closed.wait(engines.FROZEN_AFTER / 5):
            self.ask(connection, select(1))


class AdvisoryLock(Lock):
    def __init__(self, session: LockSession, name: str) -> None:
        self._session, self._number = session, number_of(name)

    def acquire(self) -> bool:
        self._connection = self._session.acquire(self._number)
        return self._connection is not None

    def release(self) -> None:
        self._session.release(self._number, self._connection)

    def check(self) -> None:
        if self._session.ask(self._connection, select(1)) is None:
            raise Unavailable("The connection to the database dropped. Nothing is lost: run again.")
