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

from sqlalchemy import Engine, func, select
from sqlalchemy.exc import DBAPIError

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


class AdvisoryLock(Lock):
    """A PostgreSQL advisory lock, on a connection of its own."""

    def __init__(self, engine: Engine, name: str) -> None:
        self._engine, self._number = engine, number_of(name)

    def acquire(self) -> bool:
        self._connection = self._engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        try:
            taken = self._connection.scalar(select(func.pg_try_advisory_lock(self._number)))
        except BaseException:
            self._connection.invalidate()  # it may hold the lock, so it must not be reused
            self._connection.close()
            raise
        if not taken:
            self._connection.close()
        return bool(taken)

    def release(self) -> None:
        with suppress(DBAPIError), self._connection:
            if not self._connection.invalidated:
                self._connection.execute(select(func.pg_advisory_unlock(self._number)))

    def check(self) -> None:
        with suppress(DBAPIError):
            if not self._connection.invalidated:
                self._connection.execute(select(1))
                return
        raise Unavailable("The connection to the database dropped. Nothing is lost: run again.")
