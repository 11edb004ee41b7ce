"""The pool of this process's connections to servers.

It opens no more connections to a host than the `connections` option allows, and closes idle ones
after a few seconds. A "login" is a key that is equal for scan paths that may share a connection.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import NamedTuple

from dataprovider import clock
from dataprovider.batches import Stop
from dataprovider.errors import missing_extra
from dataprovider.schemes import SCHEMES
from dataprovider.sources.protocols import sftp
from dataprovider.sources.protocols.connection import Busy, Connection, outage
from dataprovider.sources.scan_path import ScanPath

_IDLE_FOR = 5  # An idle connection is closed after this many seconds.
_FAILS_FOR = 3  # A login that has failed is not tried again for this many seconds.
_LONGEST_PAUSE = 120  # If a host asks for a longer pause, in seconds, work fails until it is over.
# If a host refuses an extra connection, the number already open is the limit for this many seconds.
_FULL_FOR = 60


class _Idle(NamedTuple):
    login: str
    connection: Connection
    since: float


class _Host:
    """The connections to one host and port, for all logins."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._idle: list[_Idle] = []
        self._open = 0  # This counts connections that are idle, lent out or being made.
        self._working: set[str] = set()  # The last try of these logins has succeeded.
        self._trying: set[str] = set()  # These unproven logins are being tried at the moment.
        # For each failed login, this has the reason and the time when it may be tried again.
        self._failed: dict[str, tuple[str, float]] = {}
        # After a refusal, these are the most connections to open, and when that limit expires.
        self._most, self._most_until = 0, 0.0
        self._has_a_closer = False
        self._paused_until = 0.0

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, time.time() + seconds)

    def take(self, settings: ScanPath, login: str, stop: Stop) -> Connection:
        """Returns an idle connection or a new one. Waits while the host is paused or full."""
        while (pause := self._paused_until - time.time()) > 0:
            if pause > _LONGEST_PAUSE:
                raise outage(f"the server asks for a pause until {clock.iso(self._paused_until)}")
            stop.sleep(min(pause, 0.5))
        while not (connection := self._take_idle_or_reserve(settings, login, stop)):
            try:
                connection = _connect(settings)
            except BaseException as error:
                if not self._note_failure(login, error):
                    raise
            else:
                with self._changed:
                    self._trying.discard(login)
                    self._working.add(login)
                    self._changed.notify_all()
                break
        return connection

    def _take_idle_or_reserve(
        self, settings: ScanPath, login: str, stop: Stop
    ) -> Connection | None:
        """Waits for an idle connection with this login, or for room to open another.

        None means that room has been reserved, and that the caller must make the connection.
        """
        with self._changed:
            while True:
                if own := next(
                    (idle for idle in reversed(self._idle) if idle.login == login), None
                ):
                    self._idle.remove(own)
                    return own.connection
                reason, until = self._failed.get(login, ("", 0))
                if time.monotonic() < until:
                    raise outage(reason)
                most = self._most if time.monotonic() < self._most_until else settings.connections
                if self._open >= most and self._idle:
                    self.drop(self._idle.pop(0).connection)
                # Until a login is known to work, try it on one connection at a time. A server may
                # lock out a user after a few wrong logins.
                if self._open < most and login not in self._trying:
                    self._trying |= {login} - self._working
                    self._open += 1
                    return None
                self._changed.wait(0.1)
                stop.check()

    def _note_failure(self, login: str, error: BaseException) -> bool:
        """Notes that a connection could not be made. Returns False if the error must be raised.

        True means that the login works and other connections are open, so the server has probably
        reached its own limit. The caller should then wait for one of those connections.
        """
        with self._changed:
            self._open -= 1
            self._trying.discard(login)
            self._changed.notify_all()
            if not isinstance(error, ConnectionError):
                return False
            if self._open and login in self._working:
                self._most, self._most_until = self._open, time.monotonic() + _FULL_FOR
                return True
            self._working.discard(login)
            self._failed[login] = error.strerror or "", time.monotonic() + _FAILS_FOR
            self._most_until = 0
            return False

    def keep(self, login: str, connection: Connection) -> None:
        """Takes a connection back as idle, and makes sure that a thread will close it in time."""
        with self._changed:
            self._idle.append(_Idle(login, connection, time.monotonic()))
            self._changed.notify()
            if not self._has_a_closer:
                self._has_a_closer = True
                threading.Thread(target=self._close_the_idle, daemon=True).start()

    def drop(self, connection: Connection) -> None:
        connection.close()
        with self._changed:
            self._open -= 1
            self._changed.notify()

    def drop_the_idle(self, before: float) -> None:
        with self._changed:
            while self._idle and self._idle[0].since < before:
                self.drop(self._idle.pop(0).connection)

    def _close_the_idle(self) -> None:
        while True:
            time.sleep(1)
            with self._changed:
                self.drop_the_idle(time.monotonic() - _IDLE_FOR)
                if not self._idle:
                    self._has_a_closer = False
                    return


_hosts: dict[tuple[str, int], _Host] = defaultdict(_Host)
_guard = threading.Lock()


@contextmanager
def borrowed(settings: ScanPath, login: str, stop: Stop) -> Iterator[Connection]:
    """Lends a connection, and afterwards takes it back, or closes it if it may be broken.

    `login` must be equal for settings that may share a connection.
    """
    with _guard:
        host = _hosts[settings.endpoint or settings.url.host, settings.url.port]
    connection = host.take(settings, login, stop)
    try:
        yield connection
    except Busy as busy:
        host.pause(busy.seconds)
        host.keep(login, connection)
        raise
    except BaseException as error:
        if isinstance(error, OSError) and not isinstance(error, ConnectionError):
            host.keep(login, connection)  # The server has answered, so the connection is sound.
        else:
            host.drop(connection)
        if isinstance(error, ConnectionError):
            host.drop_the_idle(time.monotonic())  # The idle connections are probably dead too.
        raise
    host.keep(login, connection)


def _connect(settings: ScanPath) -> Connection:
    if settings.missing_secret:  # A login with no password could get the account locked.
        raise outage(settings.missing_secret.rstrip("."))
    family = SCHEMES[settings.url.scheme].family
    if family == "sftp":
        return sftp.connect(settings)
    if family == "s3":
        if not find_spec("boto3"):
            raise outage(str(missing_extra("An s3:// scan path", "s3")).rstrip("."))
        from dataprovider.sources.protocols.s3 import S3Connection

        return S3Connection(settings)
    if family == "http":
        from dataprovider.sources.protocols.http import HttpConnection

        return HttpConnection(settings)
    if family == "ftp":
        from dataprovider.sources.protocols.ftp import FtpConnection

        return FtpConnection(settings)
    raise NotImplementedError(f"No protocol is written for {family}.")
