"""A connection by SFTP, with asyncssh. It has an event loop of its own, which its caller turns."""

import asyncio
import errno
import logging
import os
import shlex
import stat
from collections import deque
from collections.abc import Awaitable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import asyncssh

from dataprovider.acquisition.sources.connection import (
    LONGEST_CONNECT,
    Item,
    Server,
    Sort,
    outage,
    silence,
)
from dataprovider.config.scan_path import ScanPath
from dataprovider.errors import cause

T = TypeVar("T")
_BLOCK, _AHEAD = 255 * 1024, 16  # OpenSSH's largest read, and how many are asked for at a time
_NUMBERS = {
    asyncssh.FX_NO_SUCH_FILE: errno.ENOENT,
    asyncssh.FX_NO_SUCH_PATH: errno.ENOENT,
    asyncssh.FX_PERMISSION_DENIED: errno.EACCES,
}
for _library in ("asyncssh", "asyncio"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


class _Introduction(asyncssh.SSHClient):
    """Is asked about a host key that the file does not have, and refuses it."""

    key: asyncssh.SSHKey | None = None

    def validate_host_public_key(
        self, host: str, addr: str, port: int, key: asyncssh.SSHKey
    ) -> bool:
        self.key = key
        return False


class SftpServer(Server):
    def __init__(self, settings: ScanPath) -> None:
        self._settings, self._url = settings, settings.url
        self._hosts_file = settings.known_hosts or Path("~/.ssh/known_hosts").expanduser()
        self._loop = asyncio.new_event_loop()
        self._ssh: asyncssh.SSHClientConnection | None = None
        try:
            self._sftp = self._wait(self._connect(), min(settings.timeout, LONGEST_CONNECT))
        except BaseException:
            self.close()
            raise

    async def _connect(self) -> asyncssh.SFTPClient:
        settings, url, introduction = self._settings, self._url, _Introduction()
        known = self._known_hosts()
        uses_usual_keys = not (settings.key or settings.password)
        try:
            self._ssh = await asyncssh.connect(
                url.host,
                url.port,
                username=url.user or (),
                password=settings.password,
                client_keys=() if uses_usual_keys else self._keys(),
                agent_path=() if uses_usual_keys else None,
                known_hosts=known,
                client_factory=lambda: introduction,
                config=None,  # chains.yaml says all
                encryption_algs="^aes128-gcm@openssh.com",  # the quickest
                compression_algs=None,
            )
        except (asyncssh.HostKeyNotVerifiable, asyncssh.KeyExchangeFailed) as error:
            if introduction.key is None and "host key" not in error.reason.lower():
                raise
            raise self._untrusted(introduction.key, known) from None
        except asyncssh.PermissionDenied:
            raise outage("the login is refused. Check the user, and `key` or `password`") from None
        except asyncssh.KeyImportError as error:
            raise outage(f"a key in ~/.ssh cannot be used: {error}. Set `key`") from None
        return await self._ssh.start_sftp_client()

    def _keys(self) -> list[asyncssh.SSHKey] | None:
        key, password = self._settings.key, self._settings.password
        try:
            with suppress(asyncssh.KeyImportError):
                return [asyncssh.read_private_key(key)] if key else None
            return [asyncssh.read_private_key(str(key), password)]
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise outage(f"the key {key} cannot be used: {reason}") from None

    def _known_hosts(self) -> asyncssh.SSHKnownHosts:
        try:
            text = self._hosts_file.read_text("utf-8-sig") if self._hosts_file.exists() else ""
            return asyncssh.SSHKnownHosts(text)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise outage(f"{self._hosts_file} cannot be read: {reason}") from None

    def _untrusted(
        self, key: asyncssh.SSHKey | None, known: asyncssh.SSHKnownHosts
    ) -> ConnectionError:
        host, port, file = self._url.host, self._url.port, shlex.quote(str(self._hosts_file))
        command = f"ssh-keyscan -p {port} {host} >> {file}"
        if has_changed := bool(known.match(host, "", None if port == 22 else port)[0]):
            name = shlex.quote(host if port == 22 else f"[{host}]:{port}")
            command = f"ssh-keygen -R {name} -f {file} && {command}"
        elif not self._hosts_file.parent.exists():
            command = f"mkdir -p {shlex.quote(str(self._hosts_file.parent))} && {command}"
        what = "has changed" if has_changed else "is not known"
        shown = f" It shows {key.get_fingerprint()}." if key else ""
        return outage(
            f"its host key {what}.{shown} If its owner confirms it, trust it with `{command}`"
        )

    def listing(self, folder: str) -> list[Item]:
        async def gather(clock: asyncio.Timeout) -> list[asyncssh.SFTPName]:
            names = []
            async for name in self._sftp.scandir(_as_sent(folder)):
                names.append(name)
                if not len(names) % 100:  # the time-out is for silence, not for a long listing
                    clock.reschedule(self._loop.time() + self._settings.timeout)
            return names

        async def in_time() -> list[asyncssh.SFTPName]:
            async with asyncio.timeout(self._settings.timeout) as clock:
                return await gather(clock)

        found = self._finish(in_time(), self._settings.timeout)
        return [self._listed(folder, os.fsdecode(it.filename), it.attrs) for it in found]

    def _listed(self, folder: str, name: str, facts: asyncssh.SFTPAttrs) -> Item:
        if not stat.S_ISLNK(facts.permissions or 0):
            return _item(name, facts)
        with suppress(FileNotFoundError):
            if (target := self.look(f"{folder}/{name}")).sort == Sort.FILE:
                return target
        return Item(name, Sort.OTHER)

    def look(self, path: str) -> Item:
        return _item(path.rpartition("/")[2], self._wait(self._sftp.stat(_as_sent(path))))

    def read(self, path: str, start: int, size: int) -> Iterator[bytes]:
        file = self._wait(self._sftp.open(_as_sent(path), "rb"))
        asked: deque[asyncio.Task[bytes]] = deque()
        offsets = iter(range(start, size, _BLOCK))
        try:
            while True:
                while len(asked) < _AHEAD and (at := next(offsets, None)) is not None:
                    asked.append(self._loop.create_task(file.read(min(_BLOCK, size - at), at)))
                if not asked:
                    break
                yield self._wait(asked.popleft())
        finally:
            for task in asked:
                task.cancel()
        self._wait(file.close())

    def touch(self, path: str) -> None:
        self._wait(self._wait(self._sftp.open(_as_sent(path), "wb")).close())

    def make_folder(self, path: str) -> None:
        self._wait(self._sftp.mkdir(_as_sent(path)))

    def rename(self, path: str, to: str) -> None:
        self._wait(self._sftp.rename(_as_sent(path), _as_sent(to)))

    def remove(self, path: str, is_folder: bool) -> None:
        self._wait((self._sftp.rmdir if is_folder else self._sftp.remove)(_as_sent(path)))

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            if self._ssh:
                self._ssh.close()
                self._wait(self._ssh.wait_closed(), 0.5)
        self._loop.close()

    def _wait(self, call: Awaitable[T], seconds: float | None = None) -> T:
        async def in_time() -> T:
            async with asyncio.timeout(limit):
                return await call

        limit = seconds or self._settings.timeout
        return self._finish(in_time(), limit)

    def _finish(self, call: Awaitable[T], limit: float) -> T:
        try:
            return self._loop.run_until_complete(call)
        except TimeoutError:
            raise silence(limit) from None
        except (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection, asyncssh.SFTPBadMessage):
            raise outage("the connection was cut") from None
        except asyncssh.SFTPError as error:
            raise OSError(_NUMBERS.get(error.code, errno.EIO), error.reason) from None
        except asyncssh.Error as error:
            raise outage(f"the SSH connection failed: {error.reason}") from None
        except OSError as error:
            is_refused = isinstance(error, ConnectionRefusedError)
            raise outage("Connection refused" if is_refused else cause(error)) from None


def _as_sent(path: str) -> bytes:
    """`/~` is the user's home."""
    return os.fsencode(f".{path[2:]}" if f"{path}/".startswith("/~/") else path or "/")


def _item(name: str, facts: asyncssh.SFTPAttrs) -> Item:
    if facts.type == asyncssh.FILEXFER_TYPE_DIRECTORY:
        return Item(name, Sort.FOLDER)
    if facts.type != asyncssh.FILEXFER_TYPE_REGULAR or facts.size is None:
        return Item(name, Sort.OTHER)
    return Item(name, Sort.FILE, facts.size, facts.mtime or 0)
