"""What the routes for readers share: their address, CORS, and documents with nothing private."""

import re
from collections.abc import Callable, Iterator
from urllib.parse import quote

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from dataprovider.config.settings import Config
from dataprovider.formats.json import Json
from dataprovider.ingest.aip import without_the_submitter
from dataprovider.oais import file_tree
from dataprovider.oais.content import locations_of
from dataprovider.schemes import ANY_SCHEME

_OPEN_TO_READERS = re.compile(r"/stac(/.*)?|/metrics|/aips/.+/(zip|download|files/.+)", re.DOTALL)


def base_url(request: Request, config: Config) -> str:
    """Returns the service's base URL as the client sees it, with no slash at its end.

    That is `web.public_url` if it is set. Otherwise the URL is built from the request, and from the
    X-Forwarded headers of a reverse proxy.
    """

    def forwarded(name: str) -> str:
        return request.headers.get(f"x-forwarded-{name}", "").partition(",")[0].strip()

    scheme = "https" if forwarded("proto") == "https" else request.scope["scheme"]
    host = forwarded("host") or request.headers.get("host", "localhost")
    prefix = quote(forwarded("prefix").strip("/"), safe="/%")
    return config.web.public_url or f"{scheme}://{host}/{prefix}".rstrip("/")


def public_urls(data_object: Json) -> Iterator[str]:
    """Returns the URLs that a reader may be given for a file that is referenced and not stored.

    A path on this machine is left out, and so is a URL with a user name or password in it.
    """
    urls = (location["url"] for location in locations_of(data_object))
    return (url for url in urls if re.match(rf"({ANY_SCHEME})://[^/@]+/", url))


def for_a_reader(aip: Json) -> Json:
    """Returns the AIP document without its files' sources and locations, or its chain's name."""

    def placeless(own: Json) -> Json:
        return {key: value for key, value in own.items() if key not in ("locations", "sourceUrl")}

    listed = file_tree.contents_of(aip)
    contents = [entry | {"dataObject": placeless(entry["dataObject"])} for entry in listed]
    return without_the_submitter(file_tree.with_contents(aip, contents))


class Cors(CORSMiddleware):
    """CORS middleware that applies only to the routes that are open to readers.

    It looks up the allowed origins for each request, so that it follows a reload of chains.yaml.
    """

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
