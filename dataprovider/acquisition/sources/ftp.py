"""A connection by FTP, with or without TLS. Names go as Latin-1, which lets any bytes through."""

import errno
import ftplib
import os
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dataprovider.acquisition.sources import ftp_listings
from dataprovider.acquisition.sources.connection import (
    LONGEST_CONNECT,
    Item,
    Server,
    Sort,
    outage,
    silence,
    untrusted,
)
from dataprovider.clock import DAY
from dataprovider.config.scan_path import ScanPath
from dataprovider.content.checksums import CHUNK
from dataprovider.errors import cause

_IMPLICIT_TLS = 990  # the port
_NOT_UNDERSTOOD = ("500", "501", "502", "504")
_RECENT = 2 * DAY  # LIST gives minutes, so a file that may still change is asked for its seconds
_WRONG_NAME = (62, 64)  # OpenSSL's codes for a certificate of another host, or address


class _Tls(ftplib.FTP_TLS):
    """Servers want the data connection to resume the TLS session of the first."""

    def ntransfercmd(self, cmd: str, rest: Any = None) -> tuple[socket.socket, int | None]:
        data, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        assert isinstance(self.sock, ssl.SSLSocket)
        return self.context.wrap_socket(
            data, server_hostname=self.host, session=self.sock.session
        ), size

    def getresp(self) -> str:
        if self.port == _IMPLICIT_TLS and self.sock and not isinstance(self.sock, ssl.SSLSocket):
            self.sock = self.context.wrap_socket(self.sock, server_hostname=self.host)
            self.file = self.sock.makefile("r", encoding=self.encoding)
        return super().getresp()


class FtpServer(Server):
    def __init__(self, settings: ScanPath) -> None:
        self._settings, self._url = settings, settings.url
        self._timeout = min(settings.timeout, LONGEST_CONNECT)
        self._ftp = ftplib.FTP(encoding="latin-1")
        try:
            with self._as_os_errors():
                self._log_in()
        except OSError as error:
            self._ftp.close()
            raise outage(error.strerror or "") from None

    def _log_in(self) -> None:
        url = self._url
        if url.scheme == "ftps":
            self._connect_with_tls()
        else:
            self._ftp.connect(url.host, url.port, self._timeout)
        try:
            self._ftp.login(_as_latin(url.user), _as_latin(self._settings.password or ""))
        except ftplib.error_perm as refusal:
            needs_tls = url.scheme == "ftp" and any(
                it in str(refusal) for it in ("SSL", "TLS", "encr")
            )
            advice = "Write ftps://" if needs_tls else "Check the user and `password`"
            raise outage(f"the login is refused ({str(refusal)[:3]}). {advice}") from None
        self._ftp.timeout = self._timeout = self._settings.timeout
        if self._ftp.sock:
            self._ftp.sock.settimeout(self._timeout)
        if isinstance(self._ftp, _Tls):
            self._ftp.prot_p()
        self._has_mlsd = "MLST" in self._try("FEAT").upper()
        self._try("OPTS UTF8 ON")
        self._ftp.voidcmd("TYPE I")
        self._home = self._ftp.pwd().rstrip("/") if f"{url.path}/".startswith("/~/") else None

    def _connect_with_tls(self, checks_the_name: bool = True) -> None:
        """A certificate that is itself in the trusted file may be made out to any name."""
        url, context = self._url, ssl.create_default_context()
        context.check_hostname = checks_the_name
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if (file := self._settings.certificate_of(url.host)).exists():
            try:
                context.load_verify_locations(file)
            except OSError:
                raise outage(f"{file} holds no certificate in PEM that can be read") from None
        self._ftp = ftp = _Tls(context=context, encoding="latin-1")
        try:
            ftp.connect(url.host, url.port, self._timeout)
            if url.port != _IMPLICIT_TLS:
                ftp.auth()
            assert isinstance(ftp.sock, ssl.SSLSocket)
            shown = ssl.DER_cert_to_PEM_cert(ftp.sock.getpeercert(binary_form=True) or b"")
            if checks_the_name or "".join(shown.split()) in "".join(file.read_text().split()):
                return
            why = "it is made out to another name"
        except ftplib.error_perm:
            raise outage("the server offers no TLS") from None
        except ssl.SSLCertVerificationError as error:
            ftp.close()
            if error.verify_code in _WRONG_NAME and file.exists():
                self._connect_with_tls(checks_the_name=False)
                return
            why = error.verify_message.rstrip(".")
        raise untrusted(why, f"{url.host}:{url.port}", file, url.port != _IMPLICIT_TLS)

    def listing(self, folder: str) -> list[Item]:
        with self._as_os_errors():
            self._enter(folder)  # LIST of a folder that is not there may succeed
            try:
                items = self._by_mlsd() if self._has_mlsd else self._by_list(folder)
            except ValueError as error:
                raise OSError(errno.EPROTO, f"its listing is not understood: {error}") from None
            return [
                self._link(folder, it.name) if it.sort == Sort.OTHER else it
                for it in items
                if it.name not in (".", "..")
            ]

    def _enter(self, folder: str) -> None:
        try:
            self._ftp.cwd(self._as_sent(folder))
        except ftplib.error_perm as refusal:  # the same code for "not there" and "not allowed"
            parent, _, name = folder.rpartition("/")
            with suppress(PermissionError):
                if name and all(it.name != name for it in self.listing(parent)):
                    raise FileNotFoundError(errno.ENOENT, "No such file or directory") from None
            raise refusal

    def _by_mlsd(self) -> list[Item]:
        return list(filter(None, map(ftp_listings.of_mlsd, self._lines("MLSD"))))

    def _by_list(self, folder: str) -> list[Item]:
        lines, now = [], time.time()
        with suppress(ftplib.error_perm, ftplib.error_temp):
            lines = self._lines("LIST -a")  # which some take for a name
        items = [ftp_listings.of_list(line, now) for line in lines or self._lines("LIST")]
        return list(self._in_utc(folder, list(filter(None, items)), now))

    def _in_utc(self, folder: str, items: list[Item], now: float) -> Iterator[Item]:
        """MDTM is exact, and shows the zone in which LIST is written."""
        offset = None
        for item in items:
            has_minutes, is_recent = item.mtime % DAY, item.mtime > now - _RECENT
            if item.sort == Sort.FILE and (is_recent or (has_minutes and offset is None)):
                exact = self._time_of(f"{folder}/{item.name}")
                if offset is None and has_minutes:
                    offset = round((exact - item.mtime) / 900) * 900 if exact else 0
                if is_recent and exact:
                    yield item._replace(mtime=exact)
                    continue
            yield item._replace(mtime=item.mtime + (offset or 0)) if has_minutes else item

    def _lines(self, command: str) -> list[str]:
        with self._ftp.transfercmd(command) as data:
            text = os.fsdecode(b"".join(_received(data)))
        try:
            reply = self._ftp.voidresp()
        except ftplib.error_temp as failure:
            raise outage(f"its listing was cut short: {failure}") from None
        if "failed to open" in reply:  # as vsftpd says it
            raise PermissionError(errno.EACCES, "Permission denied")
        if text and not text.endswith("\n"):
            raise outage("its listing was cut short")
        return list(filter(None, text.split("\r\n" if text.endswith("\r\n") else "\n")))

    def _link(self, folder: str, name: str) -> Item:
        return self._file_at(f"{folder}/{name}") or Item(name, Sort.OTHER)

    def look(self, path: str) -> Item:
        parent, _, name = path.rpartition("/")
        with self._as_os_errors():
            if file := self._file_at(path):
                return file
            is_askable = "\n" not in name and "\r" not in name
            if is_askable and self._try(f"CWD {self._as_sent(path)}"):
                return Item(name, Sort.FOLDER)
            self._enter(parent)
            if not (is_askable and self._tells_sizes(path)):
                for item in (it for it in self.listing(parent) if it.name == name):
                    return item
        raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    def _tells_sizes(self, path: str) -> bool:
        """Whether the server has understood the question, and found no such file."""
        try:
            self._ftp.sendcmd(f"SIZE {self._as_sent(path)}")
        except ftplib.error_perm as refusal:
            return str(refusal).startswith("550") and "denied" not in str(refusal).lower()
        return False

    def _file_at(self, path: str) -> Item | None:
        size = "\n" not in path and "\r" not in path and self._try(f"SIZE {self._as_sent(path)}")
        if size and size[4:].strip().isdecimal() and (mtime := self._time_of(path)) is not None:
            return Item(path.rpartition("/")[2], Sort.FILE, int(size[4:]), mtime)
        return None

    def _time_of(self, path: str) -> int | None:
        with suppress(ValueError):  # also for a name with a line end
            return ftp_listings.moment_of(self._try(f"MDTM {self._as_sent(path)}")[4:])
        return None

    def read(self, path: str, start: int, size: int) -> Iterator[bytes]:
        with self._as_os_errors():
            unwanted = 0 if not start or self._try("REST 0") else start  # if it cannot resume
            with self._ftp.transfercmd(
                f"RETR {self._as_sent(path)}", start - unwanted or None
            ) as data:
                for chunk in _received(data):
                    yield chunk[unwanted:]
                    unwanted = max(unwanted - len(chunk), 0)
            self._ftp.voidresp()

    def touch(self, path: str) -> None:
        with self._as_os_errors():
            with self._ftp.transfercmd(f"STOR {self._as_sent(path)}") as data:
                _end_tls(data)
            self._ftp.voidresp()

    def make_folder(self, path: str) -> None:
        with self._as_os_errors():
            self._ftp.voidcmd(f"MKD {self._as_sent(path)}")

    def rename(self, path: str, to: str) -> None:
        with self._as_os_errors():
            self._ftp.rename(self._as_sent(path), self._as_sent(to))

    def remove(self, path: str, is_folder: bool) -> None:
        with self._as_os_errors():
            # A server may keep the folder that we are in.
            self._try("CWD /" if is_folder else "NOOP")
            self._ftp.voidcmd(f"{'RMD' if is_folder else 'DELE'} {self._as_sent(path)}")

    def close(self) -> None:
        with suppress(OSError):
            self._ftp.putcmd("QUIT")
        self._ftp.close()

    def _try(self, command: str) -> str:
        """The reply, or nothing if it is a refusal."""
        with suppress(ftplib.error_perm):
            return self._ftp.sendcmd(command)
        return ""

    def _as_sent(self, path: str) -> str:
        """`/~` is the user's home."""
        if self._home is not None and f"{path}/".startswith("/~/"):
            path = self._home + path[2:]
        return _as_latin(path or "/")

    @contextmanager
    def _as_os_errors(self) -> Iterator[None]:
        try:
            yield
        except ftplib.error_perm as refusal:
            number = errno.ENOTSUP if str(refusal).startswith(_NOT_UNDERSTOOD) else errno.EACCES
            raise OSError(number, f"the server answers {str(refusal).rstrip('.')}") from None
        except ftplib.Error as error:
            raise outage(f"the server answers {str(error).rstrip('.')}") from None
        except TimeoutError:
            raise silence(self._timeout) from None
        except EOFError:
            raise outage("the connection was cut") from None
        except (ssl.SSLError, socket.gaierror) as error:
            raise outage(cause(error)) from None
        except ValueError:
            raise OSError(errno.EINVAL, "FTP cannot send a name with a line end in it") from None


def _as_latin(text: str) -> str:
    return os.fsencode(text).decode("latin-1")


def _received(data: socket.socket) -> Iterator[bytes]:
    while chunk := data.recv(CHUNK):
        yield chunk
    _end_tls(data)


def _end_tls(data: socket.socket) -> None:
    if isinstance(data, ssl.SSLSocket):
        with suppress(OSError):  # the reply tells whether all has come
            data.unwrap()
