"""What the dashboard's buttons do, and signing in."""

from typing import Annotated, Literal
from urllib.parse import parse_qsl, urlencode, urlsplit

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from dataprovider.acquisition import control
from dataprovider.acquisition.control import Order
from dataprovider.ingest import request_handling
from dataprovider.web.access import Token
from dataprovider.web.api.ingest_routes import receive
from dataprovider.web.context import CurrentSite, find_chain, order
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)


def _back(request: Request, done: str) -> RedirectResponse:
    """To the page that the button was on, which says what was done."""
    came_from = urlsplit(request.headers.get("referer", ""))
    path = came_from.path if came_from.path.startswith("/ui/") else "/"
    query = dict(parse_qsl(came_from.query)) | {"done": done}
    return RedirectResponse(f"{path.replace('/ui/upload', '/ui/ingest')}?{urlencode(query)}", 303)


@routes.post("/ui/chains/{chain_id}/{action}")
def act_on_chain(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    action: Literal["run", "restart", "stop", "pause", "resume"],
) -> Response:
    state = find_chain(site, chain_id)
    if action in ("run", "restart"):
        order(site, state, Order(action))
    elif action == "stop":
        control.stop(site.db, state.name)
    else:
        control.set_paused(site.db, state.name, action == "pause")
    return _back(request, action)


@routes.post("/ui/retry")
def retry(request: Request, site: CurrentSite, request_id: Annotated[str, Form()] = "") -> Response:
    chosen = request_handling.selecting([request_id] if request_id else [])
    list(request_handling.retry(site.db, *chosen, by_name=bool(request_id)))
    return _back(request, "retry")


@routes.post("/ui/decide")
def decide(
    request: Request,
    site: CurrentSite,
    request_id: Annotated[str, Form()],
    mode: Annotated[Literal["INC_VERSION", "REPLACE", "IGNORE"], Form()],
) -> Response:
    list(request_handling.decide(site.db, mode, *request_handling.selecting([request_id])))
    return _back(request, "decide")


@routes.post("/ui/upload")
def upload(request: Request, site: CurrentSite, file: UploadFile) -> Response:
    receipt = receive(site, file.file, file.filename or "the file")
    return page(request, "receipt.html", receipt=receipt)


@routes.get("/login")
def sign_in_by_link(request: Request, token: str = "") -> Response:
    expected: Token = request.app.state.token
    if not expected.matches(token):
        return page(request, "login.html", 401, is_wrong=bool(token))
    response = RedirectResponse("/", 303)  # which also takes the token out of the address bar
    response.set_cookie(
        expected.cookie_name,
        expected.cookie,
        httponly=True,
        samesite="strict",
        secure=request.url.scheme == "https",
    )
    return response


@routes.post("/login")
def sign_in_by_form(request: Request, token: Annotated[str, Form()] = "") -> Response:
    return sign_in_by_link(request, token)
