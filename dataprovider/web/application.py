"""The FastAPI application, and how it reports failures."""

from collections.abc import Mapping
from http import HTTPStatus
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from dataprovider.errors import BadInput, Busy, NotFound, Problem, without_passwords
from dataprovider.formats.faults import dotted
from dataprovider.names import as_text
from dataprovider.service.serve import Service
from dataprovider.web import readers
from dataprovider.web.access import Gate, Token
from dataprovider.web.api import acquisition_routes, curation_routes, ingest_routes, monitoring
from dataprovider.web.dashboard import actions, archive_pages, pages, rendering
from dataprovider.web.stac import routes as stac_routes

_STATUSES = ((NotFound, 404), (BadInput, 400), (Busy, 409), (Problem, 503))


def create(service: Service, token: Token) -> FastAPI:
    app = FastAPI(
        title="dataprovider",
        version=version("dataprovider"),
        docs_url=None,  # FastAPI's documentation pages load scripts from another host.
        redoc_url=None,
        # This only declares the token in the OpenAPI document. `Gate` enforces it.
        dependencies=[Depends(HTTPBearer(auto_error=False))],
    )
    app.state.service, app.state.token = service, token
    for module in (
        acquisition_routes,
        ingest_routes,
        curation_routes,
        stac_routes,
        monitoring,
        pages,
        archive_pages,
        actions,
    ):
        app.include_router(module.routes)
    app.add_middleware(Gate, token=token, refuse=_failure)
    app.add_middleware(readers.Cors, config=lambda: service.site.config)
    for kind in (Problem, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _report)
    rendering.prepare()
    return app


def _report(request: Request, error: Exception) -> Response:
    """Turns an exception that a route raised into a response with the right status."""
    if isinstance(error, RequestValidationError):
        faults = (f"{dotted(fault['loc'])}: {fault['msg']}" for fault in error.errors())
        return _failure(request, 400 if request.scope["path"].startswith("/stac") else 422, *faults)
    if isinstance(error, HTTPException):
        return _failure(request, error.status_code, error.detail, headers=error.headers)
    status = next(status for kind, status in _STATUSES if isinstance(error, kind))
    # The cause may name paths and servers, which a holder of the read token must not see.
    if status == 503 and readers.is_one(request):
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
        response = rendering.page(request, "login.html", status, is_wrong=False)
    else:
        response = rendering.page(request, "failure.html", status, messages=messages)
    response.headers.update({"WWW-Authenticate": "Bearer"} if status == 401 else headers or {})
    return response
