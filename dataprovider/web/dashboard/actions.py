"""The routes behind the dashboard's buttons and forms, and for signing in."""

from typing import Annotated, Literal
from urllib.parse import parse_qsl, urlencode, urlsplit

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from dataprovider.acquisition.causes import Scope
from dataprovider.commands import chains, dismiss, gaps, requests
from dataprovider.errors import BadInput
from dataprovider.ingest import request_handling
from dataprovider.web.access import Token
from dataprovider.web.api.ingest_routes import receive
from dataprovider.web.context import CurrentSite, find_chain, find_product
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)


def _back(request: Request, done: str) -> RedirectResponse:
    """Redirects to the page that the button was on. `done` picks the message from base.html."""
    came_from = urlsplit(request.headers.get("referer", ""))
    path = came_from.path if came_from.path.startswith("/ui/") else "/"
    query = dict(parse_qsl(came_from.query)) | {"done": done}
    return RedirectResponse(f"{path.replace('/ui/upload', '/ui/ingest')}?{urlencode(query)}", 303)


Text = Annotated[str, Form()]


@routes.post("/ui/chains/{chain_id}/failures")
def act_on_failures(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    action: Annotated[Literal["restart", "dismiss"], Form()],
    cause: Text = "",
    product: Annotated[int | None, Form()] = None,
    reason: Text = "",
) -> Response:
    """Restarts or dismisses all the failures that have one cause, or else one product."""
    state = find_chain(site, chain_id, configured=action == "restart")
    names = [] if cause else [find_product(site, product or 0).name]
    if action == "restart":
        chains.ask_for_a_restart(site, state.name, Scope(None, tuple(names), cause or None))
    elif cause:
        dismiss.by_cause(site, state.name, cause, _reason(reason))
    else:
        dismiss.one_product(site, state.name, names[0], _reason(reason))
    return _back(request, action)


@routes.post("/ui/chains/{chain_id}/gaps")
def accept_gap(
    request: Request, site: CurrentSite, chain_id: str, period: Text, reason: Text = ""
) -> Response:
    name = find_chain(site, chain_id).name
    gaps.accept(site, name, period, _reason(reason))
    return _back(request, "accept")


def _reason(text: str) -> str:
    if not text.strip():
        raise BadInput("Give a reason. It is kept, for whoever wonders later.")
    return text


@routes.post("/ui/chains/{chain_id}/{action}")
def act_on_chain(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    action: Literal["run", "restart", "stop", "pause", "resume"],
) -> Response:
    state = find_chain(site, chain_id)
    if action == "run":
        chains.ask_for_a_run(site, state.name)
    elif action == "restart":
        chains.ask_for_a_restart(site, state.name, Scope())
    elif action == "stop":
        chains.stop(site, state.name)
    elif action == "pause":
        chains.pause(site, state.name)
    else:
        chains.resume(site, state.name)
    return _back(request, action)


@routes.post("/ui/retry")
def retry(request: Request, site: CurrentSite, request_id: Annotated[str, Form()] = "") -> Response:
    chosen = request_handling.selecting([request_id] if request_id else [])
    granted = list(requests.retry(site, chosen, by_name=bool(request_id)))
    return _back(request, "retry older" if any(batch.on_top for batch in granted) else "retry")


@routes.post("/ui/decide")
def decide(
    request: Request,
    site: CurrentSite,
    request_id: Annotated[str, Form()],
    mode: Annotated[Literal["INC_VERSION", "REPLACE", "IGNORE"], Form()],
) -> Response:
    how = "run `dataprovider decide` with --allow-older"
    requests.decide_one(site, request_id, mode, allows_older=False, how=how)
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
    # The redirect also takes the token out of the address bar.
    response = RedirectResponse("/", 303)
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
