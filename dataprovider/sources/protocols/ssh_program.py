"""Carries SFTP over the system's `ssh` program.

That takes a third of the time that the asyncssh library takes, and needs no import.
"""

import socket
import subprocess
from contextlib import suppress

from dataprovider.sources.protocols.connection import LONGEST_CONNECT, outage, silence
from dataprovider.sources.scan_path import ScanPath

_OPTIONS = (
    *("BatchMode=yes", "StrictHostKeyChecking=yes", "UpdateHostKeys=no", "CheckHostIP=no"),
    *("GlobalKnownHostsFile=/dev/null", "Ciphers=^aes128-gcm@openssh.com"),
    "KexAlgorithms=-sntrup*",  # This key exchange takes longer than all the rest of a login.
)


class ProgramPipe:
    def __init__(self, settings: ScanPath) -> None:
        url, hosts = settings.url, str(settings.hosts_file).replace("%", "%%")
        options = [*_OPTIONS, f'UserKnownHostsFile="{hosts}"']
        if settings.key:
            key = str(settings.key).replace("%", "%%")
            options += [f'IdentityFile="{key}"', "IdentitiesOnly=yes"]
        command = [
            "ssh",
            "-F",
            "/dev/null",
            "-xas",
            f"-p{url.port}",
            *(f"-o{option}" for option in options),
        ]
        command += [f"-l{url.user}"] if url.user else []
        self._timeout, (self._socket, theirs) = settings.timeout, socket.socketpair()
        with theirs:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * 1024**2)
            self._process = subprocess.Popen(
                [*command, "--", url.host, "sftp"],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=subprocess.DEVNULL,
                # Ctrl-C must reach only this process. `ssh` still ends when we do, since its input
                # is then closed.
                start_new_session=True,
            )
        self._socket.settimeout(min(settings.timeout, LONGEST_CONNECT))
        self._stream, self._has_answered = self._socket.makefile("rb", 64 * 1024), False

    def send(self, data: bytes) -> None:
        # If this fails, no answer will come, and reading it will report the failure.
        with suppress(OSError):
            self._socket.sendall(data)

    def receive(self, size: int) -> bytes:
        try:
            data = self._stream.read(size)
        except TimeoutError:
            raise silence(self._socket.gettimeout() or 0) from None
        except OSError:
            raise outage("the connection was cut") from None
        if not self._has_answered:
            self._has_answered = True
            self._socket.settimeout(self._timeout)
        return data

    def close(self) -> None:
        self._stream.close()
        self._socket.close()
        self._process.kill()
        self._process.wait()
