"""The middleware that every request passes: who is calling, whether they may, and how much."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from urllib.parse import urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dataprovider import events
from dataprovider.config.users import Role
from dataprovider.errors import Forbidden, Problem, Unavailable
from dataprovider.formats.text import MIB
from dataprovider.names import size_text
from dataprovider.service.callers import ANYBODY, Caller
from dataprovider.service.site import Site
from dataprovider.web import access
from dataprovider.web.access import IS_HEAD, Access
from dataprovider.web.credentials import OF_THE_READ_TOKEN, Credentials
from dataprovider.web.throttles import Turnstile

LARGEST_UPLOAD = 256 * MIB
_LARGEST_OTHER_BODY = MIB  # Bodies other than uploads are read into memory.
_LARGEST_BODY_WITH_NO_TOKEN = 64 * 1024
# A caller with no token is cut off after sending or taking nothing for this many seconds.
_LONGEST_STALL = 30

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; sandbox",  # Dashboard pages set their own.
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Gate:
    """Checks each request's caller and size, and adds security headers to the response.

    It refuses a caller before any of the body is read. A body whose length is not declared is
    counted as it arrives. `report` makes the response for an exception.
    """

    def __init__(self, app: ASGIApp, report: Callable[[Request, Exception], Response]) -> None:
        self._app, self._report = app, report
        # Searches keep the interpreter busy, so few may run beside the ingest and the operators.
        self._searches = Turnstile("requests", at_once=1, most_of_an_address=64, patience=10)
        self._downloads = Turnstile("downloads", at_once=8, most_of_an_address=4, patience=3)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        request, send = Request(scope), _with_headers(send)
        request.state.caller = ANYBODY
        try:
            request, declared = _routed(request)
            caller = request.state.caller = await _identify(request, declared)
            _admit(request, caller, declared)
            receive = _within_the_limit(request, receive, _largest_body(caller, declared))
            if caller.is_anonymous and not declared.is_always_open:
                await self._pass_on_in_turn(request, declared, receive, send)
            else:
                await self._app(request.scope, receive, send)
        except (HTTPException, Forbidden) as refusal:
            await self._report(request, refusal)(scope, receive, send)
        except (RuntimeError, _Stalled) as error:
            # Starlette wraps a failure in RuntimeError if the response has already started.
            if not isinstance(why := error.__cause__ or error, Problem | _Stalled):
                raise
            events.warning("download.cut_off", f"{scope['path']}: {why}")

    async def _pass_on_in_turn(
        self, request: Request, declared: Access, receive: Receive, send: Send
    ) -> None:
        """Passes on a request that has no token, once it is its turn.

        A search holds its place only while it is worked on, so that a slow client delays nobody.
        """
        receive = await _with_the_body_read(receive)
        turnstile = self._downloads if declared.is_a_download else self._searches
        async with AsyncExitStack() as place:

            async def send_unless_stalled(message: Message) -> None:
                if not declared.is_a_download:
                    await place.aclose()
                try:
                    async with asyncio.timeout(_LONGEST_STALL):
                        await send(message)
                except TimeoutError:
                    raise _Stalled("the client has stopped reading.") from None

            await place.enter_async_context(turnstile.passed(access.address_of(request)))
            await self._app(request.scope, receive, send_unless_stalled)


class _Stalled(Exception):
    pass


def _routed(request: Request) -> tuple[Request, Access]:
    """Returns the request as the router is to see it, and the access that its route declares."""
    scope, routes = request.scope, request.app.routes
    if request.method == "HEAD":
        # The GET route answers a HEAD request, and the HTTP server leaves the body out.
        scope = {**scope, "method": "GET", IS_HEAD: True}
    if (declared := access.declared_for(routes, scope)) is None:
        raise HTTPException(403, "This route has declared no role, so it is closed.")
    return request if declared.acts_on_a_get else Request(scope), declared


async def _identify(request: Request, declared: Access) -> Caller:
    """Returns the holder of the request's token, or else of its cookie, or else ANYBODY."""
    credentials: Credentials = request.app.state.credentials
    site: Site = request.app.state.service.site
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    has_a_token = scheme.lower() == "bearer"
    if has_a_token and (caller := credentials.holder_of(token, site.config)):
        return caller
    if cookie := request.cookies.get(credentials.cookie_name):
        try:
            caller = await run_in_threadpool(credentials.signed_in_with, cookie, site)
        except Unavailable:
            raise HTTPException(503, "The database does not answer.") from None
        if caller:
            _require_the_users_will(request, declared)
            return caller
    # A wrong token is refused even for what is public. Its holder would otherwise miss products,
    # and not know why.
    if has_a_token and not declared.is_always_open:
        await request.app.state.wrong_tokens.slow_down(access.address_of(request), request.url.path)
        raise HTTPException(401, "That token is not known here.")
    return ANYBODY


def _require_the_users_will(request: Request, declared: Access) -> None:
    """Refuses a change that another site may have made a signed-in browser ask for."""
    if request.method in ("GET", "HEAD"):
        if declared.acts_on_a_get:
            raise HTTPException(403, "This changes state. Use POST, or send the token in a header.")
    elif not (declared.is_always_open or _is_from_our_page(request)):
        raise HTTPException(403, "This came from another site.")


def _admit(request: Request, caller: Caller, declared: Access) -> None:
    """Raises a 401 or Forbidden unless the caller may use the route."""
    if declared.is_always_open or (declared.admits_the_read_token and caller is OF_THE_READ_TOKEN):
        return
    has_public_data = bool(request.app.state.service.site.config.public_collections)
    if caller.is_anonymous and not (declared.role == Role.ANYBODY and has_public_data):
        raise HTTPException(401, "Send the token as `Authorization: Bearer TOKEN`.")
    caller.require(declared.role)


def _largest_body(caller: Caller, declared: Access) -> int:
    if caller.is_anonymous:
        return _LARGEST_BODY_WITH_NO_TOKEN
    return LARGEST_UPLOAD if declared.takes_uploads else _LARGEST_OTHER_BODY


def _within_the_limit(request: Request, receive: Receive, limit: int) -> Receive:
    """Returns a `receive` that raises a 413 beyond the limit. A declared length does so at once."""
    too_large = HTTPException(413, f"The body is larger than the limit of {size_text(limit)}.")
    if int(request.headers.get("content-length") or 0) > limit:
        raise too_large
    received = 0

    async def limited() -> Message:
        nonlocal received
        message = await receive()
        if (received := received + len(message.get("body", b""))) > limit:
            raise too_large
        return message

    return limited


async def _with_the_body_read(receive: Receive) -> Receive:
    """Waits for the whole body, and returns a `receive` that gives it again."""
    messages: list[Message] = []
    try:
        async with asyncio.timeout(_LONGEST_STALL):
            while not messages or messages[-1].get("more_body"):
                messages.append(await receive())
    except TimeoutError:
        raise HTTPException(408, "The body took too long to come.") from None

    async def replayed() -> Message:
        return messages.pop(0) if messages else await receive()

    return replayed


def _with_headers(send: Send) -> Send:
    async def send_with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in _HEADERS.items():
                headers.setdefault(name, value)
        await send(message)

    return send_with_headers


def _is_from_our_page(request: Request) -> bool:
    """Tells whether the browser sent the request from our own origin, to guard against CSRF."""
    if site := request.headers.get("sec-fetch-site"):
        return site == "same-origin"
    try:
        return urlsplit(request.headers.get("origin", "")).netloc == request.headers.get("host")
    except ValueError:
        return False
