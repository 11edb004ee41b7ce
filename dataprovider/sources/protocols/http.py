"""A connection to a web server that lists its folders. It only reads."""

import errno
import logging
import netrc
import os
import re
import ssl
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from email.utils import parsedate_to_datetime
from itertools import chain
from pathlib import Path

import httpx

from dataprovider.content.checksums import CHUNK
from dataprovider.errors import cause
from dataprovider.names import last_part, percent_decoded, percent_encoded
from dataprovider.sources.protocols import http_listings, tls
from dataprovider.sources.protocols.connection import (
    LONGEST_CONNECT,
    Busy,
    Connection,
    absence,
    file_item,
    outage,
    silence,
)
from dataprovider.sources.scan_path import ScanPath
from dataprovider.sources.source import Item, Sort

logging.getLogger("httpx").setLevel(logging.WARNING)  # It logs each URL, which may be signed.

_MOST_REDIRECTS = 10
_LARGEST_LISTING = 256 * 1024**2
_USUAL_PAUSE = 5  # Wait this many seconds if a server asks for a pause but gives no time.
_PAGES = (".html", ".htm", ".xhtml")
_GZIPPED = (".gz", ".tgz", ".svgz", ".z")
_LOGIN_ADVICE = "Check the user and `password`, the `token`, or .netrc"


class HttpConnection(Connection):
    def __init__(self, settings: ScanPath) -> None:
        self._settings = settings
        self._server = httpx.URL(settings.url.server).copy_with(userinfo=b"")
        self._trusted = settings.certificate_of(settings.url.host)
        self._logins = _logins_in_netrc()
        self._client = httpx.Client(
            verify=tls.context_trusting(self._trusted),
            timeout=httpx.Timeout(settings.timeout, connect=min(settings.timeout, LONGEST_CONNECT)),
            headers={"User-Agent": "dataprovider", "Accept-Encoding": "identity"},
        )

    def listing(self, folder: str) -> list[Item]:
        with self._request("GET", f"{folder}/", {"Accept": "text/html"}) as response:
            _require_success(response)
            content = bytearray()
            for chunk in response.iter_bytes():
                content += chunk
                if len(content) > _LARGEST_LISTING:
                    raise OSError(errno.EFBIG, "its listing does not end")
        if not _says_where_it_ends(response) and not re.search(rb"(?i)</(html|body)>", content):
            raise outage("its listing was cut short")
        try:
            items = http_listings.items_of(bytes(content), str(response.url))
        except ValueError as error:
            raise OSError(errno.EPROTO, str(error)) from None
        # The scan path may be redirected to a mirror. But a sub-folder must keep its path below the
        # scan path, or the listing would be that of some other folder.
        inner = folder.removeprefix(self._settings.url.path)
        if not _path_of(response).endswith(f"{inner}/"):
            raise OSError(errno.EPERM, f"it is redirected to {_path_of(response)}")
        return items

    def look(self, path: str) -> Item:
        response = self._headers_of(path)
        name, final_path = last_part(path), _path_of(response)
        if final_path.endswith(f"{name}/"):
            return Item(name, Sort.FOLDER)
        if _is_html(response) and last_part(final_path) != name:
            raise _page_in_place_of_a_file()
        size = response.headers.get("Content-Length", "")
        mtime = _seconds(response.headers.get("Last-Modified"))
        return file_item(name, int(size) if size.isdecimal() else 0, mtime or 0)

    def has_file(self, path: str) -> bool:
        # Some servers answer with an HTML page for any name, so such a page is not a file.
        return not _is_html(self._headers_of(path))

    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        with self._request("GET", path, {"Range": f"bytes={start}-"} if start else {}) as response:
            if response.status_code == httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE and start:
                return
            _require_success(response)
            # Some servers send a .gz file with `Content-Encoding: gzip`, as if they had compressed
            # it for the transfer. Such a file must not be decompressed.
            is_as_stored = path.lower().endswith(_GZIPPED)
            chunks = response.iter_raw(CHUNK) if is_as_stored else response.iter_bytes(CHUNK)
            first = next(chunks, b"")
            if _is_another_page(path, response, first):
                raise _page_in_place_of_a_file()
            unwanted = start - _first_byte_of(response)  # A server may ignore the range.
            if unwanted < 0:
                raise OSError(errno.EPROTO, "the server sends another part than was asked for")
            end = _first_byte_of(response)
            for chunk in chain([first], chunks):
                yield chunk[unwanted:]
                unwanted, end = max(unwanted - len(chunk), 0), end + len(chunk)
        if end < expected and not _says_where_it_ends(response):
            raise outage(f"the download was cut after {end:,} of {expected:,} bytes")
        if expected not in (0, end) and not (end and self._is_as_described(path, response)):
            reason = f"the server describes {expected:,} bytes, and sends {end:,} of something else"
            raise OSError(errno.EPROTO, reason)

    def _is_as_described(self, path: str, response: httpx.Response) -> bool:
        """Returns whether a download has the same type and date as the server gives for HEAD.

        This tells a file of an unexpected size from an error message that came with status 200.
        """
        ours, described = response.headers, self._headers_of(path).headers
        return all(
            ours.get(name) == described.get(name) for name in ("Content-Type", "Last-Modified")
        )

    def close(self) -> None:
        self._client.close()

    def _headers_of(self, path: str) -> httpx.Response:
        with self._request("HEAD", path, {}) as response:
            response.read()  # This leaves the connection fit for the next request.
        # Some servers do not support HEAD, and a signed URL may be valid only for GET.
        if response.status_code in (403, 405, 501):
            with self._request("GET", path, {}) as response:
                pass
        _require_success(response)
        return response

    @contextmanager
    def _request(self, method: str, path: str, headers: dict[str, str]) -> Iterator[httpx.Response]:
        """Sends a request, and yields the final response, whose body has not been read.

        Redirects are followed here, and not by httpx, so that the credentials are chosen anew for
        each host.
        """
        url = self._server.copy_with(raw_path=percent_encoded(path or "/").encode())
        try:
            for _ in range(_MOST_REDIRECTS):
                request = self._client.build_request(
                    method, url, headers=headers | self._authorization_for(url)
                )
                with closing(self._client.send(request, stream=True)) as response:
                    if not response.next_request:
                        yield response
                        return
                url = response.next_request.url
        except httpx.TimeoutException:
            raise silence(self._settings.timeout) from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise self._outage_for(error, url) from None
        raise OSError(errno.EPROTO, f"the server redirects without end. {_LOGIN_ADVICE}")

    def _authorization_for(self, url: httpx.URL) -> dict[str, str]:
        """Returns the Authorization header for a URL, or no header if it has no credentials.

        The scan path's password or token goes only to its own server. Any host gets its login from
        .netrc. If the scan path uses HTTPS, nothing is ever sent over plain HTTP.
        """
        own, settings = self._server, self._settings
        if (own.scheme, url.scheme) == ("https", "http"):
            return {}
        is_upgraded = (own.port, url.port, url.scheme) == (None, None, "https")
        is_own = url.host == own.host and (url.port == own.port or is_upgraded)
        if is_own and settings.token:
            return {"Authorization": f"Bearer {settings.token.strip()}"}
        if is_own and settings.password:
            login = f"{settings.url.user}:{settings.password}"
        elif url.host in self._logins:
            login = self._logins[url.host]
        else:
            return {}
        return {"Authorization": f"Basic {b64encode(os.fsencode(login)).decode()}"}

    def _outage_for(self, error: Exception, url: httpx.URL) -> ConnectionError:
        origin: BaseException = error
        while inner := origin.__cause__ or origin.__context__:
            if isinstance(origin := inner, OSError):
                break
        if isinstance(origin, ssl.SSLCertVerificationError):
            address = f"{url.host}:{url.port or 443}"
            return tls.untrusted(origin.verify_message.rstrip("."), address, self._trusted)
        reason = cause(origin) if isinstance(origin, OSError) else f"the connection failed: {error}"
        return outage(reason if url.host == self._server.host else f"{url.host}: {reason}")


def _logins_in_netrc() -> dict[str, str]:
    """Returns `user:password` by host, from .netrc.

    The `default` entry is left out, because it would be sent to any host.
    """
    if not (file := Path(os.environ.get("NETRC") or "~/.netrc").expanduser()).exists():
        return {}
    try:
        hosts = netrc.netrc(file).hosts
    except (OSError, UnicodeError, netrc.NetrcParseError) as error:
        # The parser's message is not shown, since it may quote a password.
        reason = (
            getattr(error, "strerror", "")
            or "it must be a .netrc in UTF-8, with no byte-order mark"
        )
        raise outage(f"{file} cannot be read: {reason}") from None
    hosts.pop("default", None)
    return {host.lower(): f"{user}:{password}" for host, (user, _, password) in hosts.items()}


def _require_success(response: httpx.Response) -> None:
    status, retry_after = response.status_code, response.headers.get("Retry-After")
    answer = f"the server answers {status} {httpx.codes.get_reason_phrase(status)}".rstrip()
    if status in (200, 203, 206):
        return
    if status == 429 or (status == 503 and retry_after):
        raise Busy(_pause_asked_by(response))
    if status in (404, 410):
        raise absence()
    if status in (502, 503, 504):
        raise outage(answer)
    if status == 401:
        raise PermissionError(errno.EACCES, f"the login is refused (401). {_LOGIN_ADVICE}")
    raise OSError(errno.EACCES if status == 403 else errno.EIO, answer)


def _pause_asked_by(response: httpx.Response) -> float:
    """Returns the seconds to wait. Retry-After has seconds, or a date by the server's clock."""
    if (asked := response.headers.get("Retry-After", "").strip()).isdecimal():
        return int(asked[:9])
    if until := _seconds(asked):
        return max(until - (_seconds(response.headers.get("Date")) or time.time()), 1)
    return _USUAL_PAUSE


def _seconds(date: str | None) -> int | None:
    """Returns an HTTP date as seconds since the epoch, or None if it is missing or invalid."""
    with suppress(ValueError, OverflowError):
        return int(parsedate_to_datetime(date or "").timestamp())
    return None


def _says_where_it_ends(response: httpx.Response) -> bool:
    """Returns whether the end of a response's body can be told from a cut connection.

    Without one of these headers, the body simply ends when the connection does.
    """
    return "Content-Length" in response.headers or "Transfer-Encoding" in response.headers


def _first_byte_of(response: httpx.Response) -> int:
    part = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
    return int(part[1]) if part and response.status_code == 206 else 0


def _path_of(response: httpx.Response) -> str:
    return percent_decoded(response.url.raw_path.decode().partition("?")[0])


def _is_html(response: httpx.Response) -> bool:
    return "html" in response.headers.get("Content-Type", "").lower()


def _is_another_page(path: str, response: httpx.Response, start: bytes) -> bool:
    """Returns whether a login page or an error page has come in place of the file.

    `start` is the first chunk of the body. A file with a name such as `a.html` may really be a
    page, so it is refused only if it was redirected to another name or asks for a password.
    """
    if not (_is_html(response) and http_listings.is_a_page(start)):
        return False
    is_as_named = path.lower().endswith(_PAGES) and last_part(_path_of(response)) == last_part(path)
    return not is_as_named or http_listings.is_a_login_page(start)


def _page_in_place_of_a_file() -> PermissionError:
    reason = f"a web page came in place of the file, probably to log in. {_LOGIN_ADVICE}"
    return PermissionError(errno.EACCES, reason)
