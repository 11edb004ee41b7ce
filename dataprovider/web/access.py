"""Access control for HTTP: the tokens, the sign-in cookie, and the limits on every request.

One token gives full access. A browser exchanges it for a cookie at /login. A second, optional
token, the read token, opens only the routes that `readers` lists.
"""

import hashlib
import hmac
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dataprovider import events
from dataprovider.errors import BadInput, Problem
from dataprovider.formats.text import MIB
from dataprovider.web import readers

TOKEN_VARIABLE, READ_TOKEN_VARIABLE = "DATAPROVIDER_TOKEN", "DATAPROVIDER_READ_TOKEN"
# This key is set in the ASGI scope of a HEAD request, because routes see that request as a GET.
IS_HEAD = "is_head"
LARGEST_UPLOAD = 256 * MIB
_LARGEST_OTHER_BODY = MIB  # Bodies other than uploads are read into memory.
_UPLOADS = ("/sips", "/sips/import", "/ui/upload")
# These paths need no token.
_OPEN = ("/health", "/login", "/stac/api")
# These routes change state even on a GET, as they do in REGARDS.
_GET_THAT_ACTS = re.compile(r"/chains/(relaunch|.*/(start|stop))/?", re.DOTALL)

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; sandbox",  # Dashboard pages set their own.
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Token:
    """The token of full access, the cookie that is derived from it, and the read token."""

    def __init__(self, state_dir: Path) -> None:
        self.text = os.environ.get(TOKEN_VARIABLE, "").strip() or _stored(state_dir / "token")
        self._for_reading = os.environ.get(READ_TOKEN_VARIABLE, "").strip()
        if self._for_reading == self.text:
            raise BadInput(f"{READ_TOKEN_VARIABLE} must differ from the token of full access.")
        # The cookie is not the token, so that it cannot be replayed as one.
        self.cookie = hmac.new(self.text.encode(), b"cookie", hashlib.sha256).hexdigest()
        # Browsers share cookies among the ports of a host, where other services may run.
        self.cookie_name = "dataprovider-" + hashlib.sha256(self.cookie.encode()).hexdigest()[:8]

    def matches(self, given: str) -> bool:
        return _same(given.strip(), self.text)

    def is_for_reading(self, given: str) -> bool:
        return bool(self._for_reading) and _same(given.strip(), self._for_reading)


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def _stored(path: Path) -> str:
    """Returns the token in the file, after writing a new one if the file is missing or empty.

    A new token is written under another name and then linked into place, so that a process that
    starts at the same time never reads half of it.
    """
    if not path.exists() or not path.read_text().strip():
        draft = path.with_name(f"token-{secrets.token_hex(4)}")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secrets.token_urlsafe(32) + "\n")
        try:
            os.link(draft, path)
        except FileExistsError:
            if not path.read_text().strip():
                os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    return path.read_text().strip()


class Gate:
    """Middleware that checks each request's credentials and size, and adds security headers.

    It refuses a request before any of the body is read. A body whose length is not declared is
    counted as it arrives. `refuse` makes the response from a status and a message.
    """

    def __init__(
        self, app: ASGIApp, token: Token, refuse: Callable[[Request, int, str], Response]
    ) -> None:
        self._app, self._token, self._refuse = app, token, refuse

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        request = Request(scope)
        limit = LARGEST_UPLOAD if scope["path"] in _UPLOADS else _LARGEST_OTHER_BODY
        too_large = (413, f"The body is larger than the limit of {limit // MIB} MiB.")
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > limit:
                raise HTTPException(*too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        objection = self._objection(request)
        if not objection and int(request.headers.get("content-length") or 0) > limit:
            objection = too_large
        app = self._refuse(request, *objection) if objection else self._app
        if request.method == "HEAD" and not _GET_THAT_ACTS.fullmatch(scope["path"]):
            # The GET route answers a HEAD request, and the HTTP server leaves the body out.
            scope = {**scope, "method": "GET", IS_HEAD: True}
        try:
            await app(scope, receive_within_limit, send_with_headers)
        except RuntimeError as error:
            # Starlette wraps a failure in RuntimeError if the response has already started.
            if not isinstance(error.__cause__, Problem):
                raise
            events.warning("download.cut_off", f"{scope['path']}: {error.__cause__}")

    def _objection(self, request: Request) -> tuple[int, str] | None:
        """Returns the status and message to refuse the request with, or None to let it in.

        It also flags the scope of a request that has the read token.
        """
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        path = request.scope["path"]
        if path in _OPEN or (scheme.lower() == "bearer" and self._token.matches(given)):
            return None
        if scheme.lower() == "bearer" and self._token.is_for_reading(given):
            request.scope[readers.IS_A_READER] = True
            refusal = 403, "The read token opens only /stac, the archive's downloads and /metrics."
            return None if readers.may(request.method, path) else refusal
        if not _same(request.cookies.get(self._token.cookie_name, ""), self._token.cookie):
            return 401, "Send the token as `Authorization: Bearer TOKEN`."
        if request.method not in ("GET", "HEAD"):
            return None if _is_from_our_page(request) else (403, "This came from another site.")
        if _GET_THAT_ACTS.fullmatch(path):
            return 403, "This changes state. Use POST, or send the token in a header."
        return None


def _is_from_our_page(request: Request) -> bool:
    """Tells whether the browser sent the request from our own origin, to guard against CSRF."""
    if site := request.headers.get("sec-fetch-site"):
        return site == "same-origin"
    try:
        return urlsplit(request.headers.get("origin", "")).netloc == request.headers.get("host")
    except ValueError:
        return False
