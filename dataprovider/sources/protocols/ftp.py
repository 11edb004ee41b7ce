"""A connection by FTP, with or without TLS.

ftplib is given names as Latin-1, because that encoding lets any bytes through unchanged.
"""

import errno
import ftplib
import os
import re
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dataprovider.clock import DAY, NANOSECONDS
from dataprovider.content.checksums import CHUNK
from dataprovider.errors import cause
from dataprovider.sources.protocols import ftp_listings, tls
from dataprovider.sources.protocols.connection import (
    LONGEST_CONNECT,
    Connection,
    absence,
    file_item,
    outage,
    silence,
)
from dataprovider.sources.scan_path import ScanPath
from dataprovider.sources.source import Item, Sort

_IMPLICIT_TLS = 990  # On this port, TLS starts as soon as the connection is made.
_NOT_UNDERSTOOD = ("500", "501", "502", "504")
# Some servers reply with these codes where others reply 550.
_ABOUT_ONE_FILE = ("450", "451", "452")
_PLAIN = re.compile(r"\w[\w.-]*", re.ASCII)
# LIST gives times only to the minute. A file this young may still change, so its exact time is
# asked for.
_RECENT = 2 * DAY
# These are OpenSSL's codes for a certificate that is made out to another host name or address.
_WRONG_NAME = (62, 64)


class _Ftp(ftplib.FTP):
    def getresp(self) -> str:
        """Raises `error_perm` for every refusal that concerns one file, not the connection."""
        try:
            return super().getresp()
        except ftplib.error_temp as refusal:
            if str(refusal).startswith(_ABOUT_ONE_FILE):
                raise ftplib.error_perm(*refusal.args) from None
            raise


class _Tls(_Ftp, ftplib.FTP_TLS):
    """FTP over explicit or implicit TLS.

    Each data connection resumes the TLS session of the control connection, as servers require.
    """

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


class FtpConnection(Connection):
    def __init__(self, settings: ScanPath) -> None:
        self._settings, self._url = settings, settings.url
        self._timeout = min(settings.timeout, LONGEST_CONNECT)
        self._ftp = _Ftp(encoding="latin-1")
        self._reply_to_a_whole_listing: str | None = None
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
                word in str(refusal) for word in ("SSL", "TLS", "encr")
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
        """Connects, and checks the server's certificate.

        A certificate that is itself in the trusted file may be made out to any name. So if only the
        name is wrong, this connects again without that check, and looks for the certificate in the
        file.
        """
        url = self._url
        context = tls.context_trusting(file := self._settings.certificate_of(url.host))
        context.check_hostname = checks_the_name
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
        raise tls.untrusted(why, f"{url.host}:{url.port}", file, url.port != _IMPLICIT_TLS)

    def listing(self, folder: str) -> list[Item]:
        with self._as_os_errors():
            items, reply = self._items_in(folder)
            if self._is_cut_short(items, reply):
                said = " ".join(reply.splitlines()[-1].split())
                raise OSError(
                    errno.EOVERFLOW,
                    f"its listing was cut short ({said}). Have the server's limit raised, or the "
                    "files put into sub-folders",
                )
            return items if self._has_mlsd else list(self._in_utc(folder, items))

    def _items_in(self, folder: str) -> tuple[list[Item], str]:
        """Returns the items that the server lists in a folder, and its final reply."""
        self._enter(folder)  # LIST of a folder that is not there may succeed.
        lines, reply, now, items = list[str](), "", time.time(), []
        if not self._has_mlsd:
            with suppress(ftplib.error_perm):
                lines, reply = self._lines("LIST -a")  # Some servers take the option for a name.
        if not lines:
            lines, reply = self._lines("MLSD" if self._has_mlsd else "LIST")
        for line in lines:
            try:
                item = (
                    ftp_listings.of_mlsd(line)
                    if self._has_mlsd
                    else ftp_listings.of_list(line, now)
                )
            except ValueError:
                item = Item(
                    line, Sort.UNREADABLE, remark="this line of a listing is not understood"
                )
            if item and item.name not in (".", ".."):
                items.append(item)
        return items, reply

    def _is_cut_short(self, items: list[Item], reply: str) -> bool:
        """Returns whether the server has truncated a listing, although it replied with success.

        Pure-FTPd stops at a limit, and says so only in the language that it is set to. Its reply
        has the number of items whether or not it stopped. So the wording of the reply is compared
        with that of the reply to a listing of a single file, which cannot have been truncated.
        """
        if "truncated" in reply.lower():
            return True
        if not ftp_listings.gives_the_count(reply, len(items)):
            return False
        if self._reply_to_a_whole_listing is None:
            # If no file is suitable, a missing one will do: Pure-FTPd then gives a count of 0.
            files = (
                item.name
                for item in items
                if item.sort == Sort.FILE and _PLAIN.fullmatch(item.name)
            )
            with suppress(ftplib.error_perm):
                name = next(files, "no-such-file")
                self._reply_to_a_whole_listing = self._lines(f"LIST {name}")[1]
        whole = self._reply_to_a_whole_listing
        return whole is not None and not ftp_listings.are_worded_alike(reply, whole)

    def _enter(self, folder: str) -> None:
        """Changes to a folder. If that is refused, lists its parent to see if it exists."""
        try:
            self._ftp.cwd(self._as_sent(folder))
        except ftplib.error_perm as refusal:  # "Not there" and "not allowed" have the same code.
            parent, _, name = folder.rpartition("/")
            with suppress(PermissionError):
                if name and not self._listed(parent, name):
                    raise absence() from None
            raise refusal

    def _listed(self, folder: str, name: str) -> Item | None:
        return next((item for item in self.listing(folder) if item.name == name), None)

    def _in_utc(self, folder: str, items: list[Item]) -> Iterator[Item]:
        """Yields the items of a LIST with their times corrected to UTC.

        LIST gives times in the server's zone. MDTM gives an exact time in UTC, so asking it for one
        file shows the zone's offset. Each recent file gets its exact time from MDTM.
        """
        offset, now = None, time.time()
        for item in items:
            mtime = item.mtime_ns // NANOSECONDS
            has_minutes, is_recent = mtime % DAY, mtime > now - _RECENT
            if item.sort == Sort.FILE and (is_recent or (has_minutes and offset is None)):
                exact = self._time_of(f"{folder}/{item.name}")
                if offset is None and has_minutes:
                    offset = round((exact - mtime) / 900) * 900 if exact else 0
                if is_recent and exact:
                    yield file_item(item.name, item.size, exact)
                    continue
            yield file_item(item.name, item.size, mtime + (offset or 0)) if has_minutes else item

    def _lines(self, command: str) -> tuple[list[str], str]:
        """Returns the lines of a listing, and the reply that ends it."""
        with self._ftp.transfercmd(command) as data:
            text = os.fsdecode(b"".join(_received(data)))
        try:
            reply = self._ftp.voidresp()
        except (ftplib.error_temp, ftplib.error_perm) as failure:
            raise outage(f"its listing was cut short: {failure}") from None
        if "failed to open" in reply:  # This is how vsftpd refuses a folder.
            raise PermissionError(errno.EACCES, "Permission denied")
        if text and not text.endswith("\n"):
            raise outage("its listing was cut short")
        lines = text.split("\r\n" if text.endswith("\r\n") else "\n")
        return list(filter(None, lines)), os.fsdecode(reply.encode("latin-1"))

    def has_file(self, path: str) -> bool:
        with self._as_os_errors():
            return self._file_at(path) is not None

    def look(self, path: str) -> Item:
        parent, _, name = path.rpartition("/")
        with self._as_os_errors():
            if file := self._file_at(path):
                return file
            is_askable = "\n" not in name and "\r" not in name
            if is_askable and self._try(f"CWD {self._as_sent(path)}"):
                return Item(name, Sort.FOLDER)
            self._enter(parent)
            if not (is_askable and self._says_there_is_none(path)) and (
                item := self._listed(parent, name)
            ):
                if item.sort == Sort.LINK:
                    raise OSError(errno.ENOENT, "It is a link to no file")
                return item
        raise absence()

    def _says_there_is_none(self, path: str) -> bool:
        """Returns whether the server has understood SIZE, and has found no such file.

        A reply of 450 may also mean that the file is busy, so it does not count.
        """
        try:
            self._ftp.sendcmd(f"SIZE {self._as_sent(path)}")
        except ftplib.error_perm as refusal:
            return str(refusal).startswith("550") and "denied" not in str(refusal).lower()
        return False

    def _file_at(self, path: str) -> Item | None:
        """Returns the file at a path, or None unless the server gives its size and its time."""
        size = "\n" not in path and "\r" not in path and self._try(f"SIZE {self._as_sent(path)}")
        if size and size[4:].strip().isdecimal() and (mtime := self._time_of(path)) is not None:
            return file_item(path.rpartition("/")[2], int(size[4:]), mtime)
        return None

    def _time_of(self, path: str) -> int | None:
        with suppress(ValueError):  # ftplib also raises this for a name with a line end in it.
            return ftp_listings.moment_of(self._try(f"MDTM {self._as_sent(path)}")[4:])
        return None

    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        with self._as_os_errors():
            # If the server cannot resume, read from the first byte, and discard those before
            # `start`.
            unwanted = 0 if not start or self._try("REST 0") else start
            try:
                data = self._ftp.transfercmd(
                    f"RETR {self._as_sent(path)}", start - unwanted or None
                )
            except ftplib.error_perm:
                self.look(path)  # This raises if the file has gone.
                raise
            with data:
                for chunk in _received(data):
                    yield chunk[unwanted:]
                    unwanted = max(unwanted - len(chunk), 0)
            try:
                self._ftp.voidresp()
            except ftplib.error_perm as failure:
                raise outage(f"the download was cut: {str(failure).rstrip('.')}") from None

    def write(self, path: str, content: bytes) -> None:
        with self._as_os_errors():
            with self._ftp.transfercmd(f"STOR {self._as_sent(path)}") as data:
                data.sendall(content)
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
            # A server may refuse to remove the current folder, so leave it first.
            self._try("CWD /" if is_folder else "NOOP")
            self._ftp.voidcmd(f"{'RMD' if is_folder else 'DELE'} {self._as_sent(path)}")

    def close(self) -> None:
        with suppress(OSError):
            self._ftp.putcmd("QUIT")
        self._ftp.close()

    def _try(self, command: str) -> str:
        """Sends a command, and returns the reply, or "" if the server refuses the command."""
        with suppress(ftplib.error_perm):
            return self._ftp.sendcmd(command)
        return ""

    def _as_sent(self, path: str) -> str:
        """Returns a path as it is sent to the server. A leading `/~` becomes the user's home."""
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
        with suppress(OSError):  # The server's final reply tells whether the transfer was complete.
            data.unwrap()
