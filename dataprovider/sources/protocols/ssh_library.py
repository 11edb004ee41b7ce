"""Carries SFTP over the asyncssh library, which takes passwords and can say why a login fails."""

import asyncio
import logging
import shlex
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

import asyncssh

from dataprovider.errors import cause
from dataprovider.sources.protocols.connection import LONGEST_CONNECT, outage, silence
from dataprovider.sources.scan_path import ScanPath

T = TypeVar("T")
for _library in ("asyncssh", "asyncio"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


class _Introduction(asyncssh.SSHClient):
    """Refuses a host key that is not in known_hosts, and keeps it for the error message."""

    key: asyncssh.SSHKey | None = None

    def validate_host_public_key(
        self, host: str, addr: str, port: int, key: asyncssh.SSHKey
    ) -> bool:
        self.key = key
        return False


class LibraryPipe:
    def __init__(self, settings: ScanPath) -> None:
        self._settings, self._url = settings, settings.url
        self._hosts_file = settings.hosts_file
        self._loop = asyncio.new_event_loop()
        self._ssh: asyncssh.SSHClientConnection | None = None
        try:
            self._writer, self._reader = self._wait(
                self._connect(), min(settings.timeout, LONGEST_CONNECT)
            )
        except BaseException:
            self.close()
            raise

    async def _connect(self) -> tuple[asyncssh.SSHWriter[bytes], asyncssh.SSHReader[bytes]]:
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
                config=None,  # All settings come from chains.yaml, not from ~/.ssh/config.
                encryption_algs="^aes128-gcm@openssh.com",  # Prefer the quickest cipher.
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
        writer, reader, _ = await self._ssh.open_session(subsystem="sftp", encoding=None)
        return writer, reader

    def _keys(self) -> list[asyncssh.SSHKey] | None:
        """Loads the configured key, if any. If it is encrypted, `password` is its passphrase."""
        key, password = self._settings.key, self._settings.password
        try:
            with suppress(asyncssh.KeyImportError):
                return [asyncssh.read_private_key(key)] if key else None
            return [asyncssh.read_private_key(str(key), password)]
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            advice = ". Give the private half, with no .pub" if str(key).endswith(".pub") else ""
            raise outage(f"the key {key} cannot be used: {reason}{advice}") from None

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
        """Returns the error for an unknown or changed host key, with the command to trust it."""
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

    def send(self, data: bytes) -> None:
        try:
            self._writer.write(data)
        except OSError:
            raise outage("the connection was cut") from None

    def receive(self, size: int) -> bytes:
        parts = []
        while size and (part := self._wait(self._reader.read(size))):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            if self._ssh:
                self._ssh.close()
                self._wait(self._ssh.wait_closed(), 0.5)
        self._loop.close()

    def _wait(self, call: Awaitable[T], seconds: float | None = None) -> T:
        """Runs the event loop until a call ends or times out. A failure is a ConnectionError."""

        async def in_time() -> T:
            async with asyncio.timeout(limit):
                return await call

        limit = seconds or self._settings.timeout
        try:
            return self._loop.run_until_complete(in_time())
        except TimeoutError:
            raise silence(limit) from None
        except asyncssh.Error as error:
            raise outage(f"the SSH connection failed: {error.reason}") from None
        except OSError as error:
            is_refused = isinstance(error, ConnectionRefusedError)
            raise outage("Connection refused" if is_refused else cause(error)) from None
