"""Provides named locks that work across processes, and are freed when their holder dies."""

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
    """Hashes a lock's name to 62 bits, which serve as a file offset or an advisory lock's key."""
    digest = hashlib.blake2b(name.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 2


class Lock(ABC):
    @abstractmethod
    def acquire(self) -> bool:
        """Takes the lock if it is free, and returns whether it did. Never waits."""

    @abstractmethod
    def release(self) -> None: ...

    @abstractmethod
    def check(self) -> None:
        """Raises Unavailable if the lock has been lost."""


class FileLock(Lock):
    """A POSIX lock on one byte of a shared file, so that no lock leaves a file behind.

    Such locks belong to a process, which loses them all if it closes any descriptor of the file. So
    one descriptor stays open while any lock is held, and `_held` makes threads exclude each other.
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
        """Does nothing, because a file lock cannot be lost while its process lives."""

    def _set(self, operation: int) -> None:
        fcntl.lockf(self._descriptors[self._path], operation, 1, self._byte)


class LockSession:
    """The one PostgreSQL connection that holds all of a process's locks.

    A thread sends heartbeats on it. If the process freezes, the server ends the idle session, which
    frees the locks.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._guard = engine, threading.RLock()
        self._connection: Connection | None = None
        # The server would grant one session the same lock twice, so this set keeps threads apart.
        self._held: set[int] = set()
        self._closed = threading.Event()

    def acquire(self, number: int) -> Connection | None:
        """Takes a lock, and returns the connection that holds it, or None if it is not free."""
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
        """Runs a query on a connection. Returns its value, or None if the connection is lost."""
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
        # Take it out of the pool, so that no one else gets it with its locks and its time-out.
        connection.detach()
        self._connection, self._closed = connection, threading.Event()
        if (connection.dialect.server_version_info or ()) >= (14,):
            connection.exec_driver_sql(f"SET idle_session_timeout = {engines.FROZEN_AFTER * 1000}")
        threading.Thread(target=self._beat, args=(connection, self._closed), daemon=True).start()
        return connection

    def _beat(self, connection: Connection, closed: threading.Event) -> None:
        while not closed.wait(engines.FROZEN_AFTER / 5):
            self.ask(connection, select(1))


class AdvisoryLock(Lock):
    """A PostgreSQL advisory lock, which is lost if the connection that took it is lost."""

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
