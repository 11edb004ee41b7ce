"""The FastAPI application, and how it reports failures."""

from collections.abc import Mapping
from http import HTTPStatus
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from dataprovider.config.users import Role
from dataprovider.errors import BadInput, Busy, Forbidden, NotFound, Problem, without_passwords
from dataprovider.formats.faults import dotted
from dataprovider.names import as_text
from dataprovider.service.downloads import Downloads
from dataprovider.service.serve import Service
from dataprovider.web import readers
from dataprovider.web.access import caller_of, open_to
from dataprovider.web.api import acquisition_routes, curation_routes, ingest_routes, monitoring
from dataprovider.web.credentials import Credentials
from dataprovider.web.dashboard import (
    chain_actions,
    chain_pages,
    curation,
    ingest_pages,
    rendering,
    replies,
    sign_in,
    site_pages,
)
from dataprovider.web.dashboard.catalogue import exports, maps, product_page, search_page
from dataprovider.web.gate import Gate
from dataprovider.web.stac import routes as stac_routes
from dataprovider.web.throttles import WrongTokens

_STATUSES = ((NotFound, 404), (Forbidden, 403), (BadInput, 400), (Busy, 409), (Problem, 503))


def create(service: Service, credentials: Credentials) -> FastAPI:
    app = FastAPI(
        title="dataprovider",
        version=version("dataprovider"),
        # FastAPI's own route would declare no role, and its documentation pages load scripts from
        # another host.
        openapi_url=None,
        # This only declares the token in the OpenAPI document. `Gate` enforces it.
        dependencies=[Depends(HTTPBearer(auto_error=False))],
    )
    app.state.service, app.state.credentials = service, credentials
    app.state.wrong_tokens, app.state.downloads = WrongTokens(), Downloads()
    app.state.uploads = ingest_pages.Uploads()
    app.add_api_route("/openapi.json", _describe_the_routes, include_in_schema=False)
    for module in (
        acquisition_routes,
        ingest_routes,
        curation_routes,
        stac_routes,
        monitoring,
        *(chain_pages, chain_actions, ingest_pages, site_pages, curation, sign_in),
        *(search_page, product_page, maps, exports),
    ):
        app.include_router(module.routes)
    app.add_middleware(Gate, report=_report)
    app.add_middleware(readers.Cors, config=lambda: service.site.config)
    for kind in (Problem, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _report)
    rendering.prepare()
    return app


@open_to(Role.OPERATOR)
def _describe_the_routes(request: Request) -> Response:
    return JSONResponse(request.app.openapi())


def _report(request: Request, error: Exception) -> Response:
    """Turns an exception that a route or the gate raised into a response with the right status."""
    if isinstance(error, RequestValidationError):
        faults = (f"{dotted(fault['loc'])}: {fault['msg']}" for fault in error.errors())
        return _failure(request, 400 if request.scope["path"].startswith("/stac") else 422, *faults)
    if isinstance(error, HTTPException):
        return _failure(request, error.status_code, error.detail, headers=error.headers)
    status = next(status for kind, status in _STATUSES if isinstance(error, kind))
    # The cause may name paths and servers, which a reader must not see.
    if not (isinstance(error, BadInput) or caller_of(request).is_staff):
        return _failure(
            request, status, "The archive cannot give this now. Its operator can see why."
        )
    return _failure(request, status, str(error))


def _failure(
    request: Request, status: int, *texts: str, headers: Mapping[str, str] | None = None
) -> Response:
    """Returns an error response: a page if the client accepts HTML, and otherwise JSON."""
    messages = [without_passwords(as_text(text)) for text in texts]
    response: Response
    if "text/html" not in request.headers.get("accept", ""):
        of_stac = {"code": HTTPStatus(status).phrase, "description": " ".join(messages)}
        is_stac = request.scope["path"].startswith("/stac")
        response = JSONResponse({"messages": messages} | (of_stac if is_stac else {}), status)
    elif status == 401:
        wanted = _address_of(request) if request.method == "GET" else replies.origin_of(request)
        response = rendering.page(request, "login.html", status, is_wrong=False, next=wanted)
    else:
        response = rendering.page(
            request, "failure.html", status, messages=messages, origin=replies.origin_of(request)
        )
    response.headers.update({"WWW-Authenticate": "Bearer"} if status == 401 else headers or {})
    return response


def _address_of(request: Request) -> str:
    """Returns the path and the query as the browser sent them."""
    path, query = (request.scope[key].decode("latin-1") for key in ("raw_path", "query_string"))
    return f"{path}?{query}".rstrip("?")
