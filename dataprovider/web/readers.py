"""What the read token opens, what it is not shown, and how other sites' pages reach it."""

import re
from collections.abc import Callable, Iterator
from urllib.parse import quote

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from dataprovider.config.settings import Config
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree
from dataprovider.oais.content import locations_of

IS_A_READER = "is_a_reader"  # in the scope of a request that has the read token
_OPEN_TO_READERS = re.compile(r"/stac(/.*)?|/metrics|/aips/.+/(zip|download|files/.+)", re.DOTALL)


def may(method: str, path: str) -> bool:
    if method == "POST":
        return path == "/stac/search"
    return method in ("GET", "HEAD") and bool(_OPEN_TO_READERS.fullmatch(path))


def is_one(request: Request) -> bool:
    return bool(request.scope.get(IS_A_READER))


def address_of(request: Request, config: Config) -> str:
    """Where the reader sees this service, with no slash at its end."""

    def forwarded(name: str) -> str:
        return request.headers.get(f"x-forwarded-{name}", "").partition(",")[0].strip()

    scheme = "https" if forwarded("proto") == "https" else request.scope["scheme"]
    host = forwarded("host") or request.headers.get("host", "localhost")
    prefix = quote(forwarded("prefix").strip("/"), safe="/%")
    return config.web.public_url or f"{scheme}://{host}/{prefix}".rstrip("/")


def public_urls(data_object: Json) -> Iterator[str]:
    """Of a file that is only referenced. A path on this machine is none."""
    urls = (it["url"] for it in locations_of(data_object))
    return (it for it in urls if re.match(r"(https?|s?ftps?|s3)://[^/@]+/", it))


def without_places(aip: Json) -> Json:
    """The AIP document, but for where its files came from and where they lie."""

    def placeless(own: Json) -> Json:
        return {key: it for key, it in own.items() if key not in ("locations", "sourceUrl")}

    listed = file_tree.contents_of(aip)
    contents = [it | {"dataObject": placeless(it["dataObject"])} for it in listed]
    return file_tree.with_contents(aip, contents)


class Cors(CORSMiddleware):
    """For the readers' routes alone, and the origins that chains.yaml lists now."""

    def __init__(self, app: ASGIApp, config: Callable[[], Config]) -> None:
        exposed = ["Accept-Ranges", "Content-Range", "Content-Disposition", "ETag"]
        allowed = ["Authorization", "Range", "If-Range"]
        super().__init__(app, (), ["GET", "HEAD", "POST"], allowed, expose_headers=exposed)
        self._config = config

    def is_allowed_origin(self, origin: str) -> bool:
        return origin.lower() in self._config().web.cors_origins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_open = scope["type"] == "http" and _OPEN_TO_READERS.fullmatch(scope["path"])
        await (super().__call__ if is_open else self.app)(scope, receive, send)
