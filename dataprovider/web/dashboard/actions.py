"""The routes behind the dashboard's buttons and forms."""

from typing import Annotated, Literal
from urllib.parse import parse_qsl, urlencode, urlsplit

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from dataprovider.acquisition.causes import Scope
from dataprovider.commands import chains, dismiss, gaps, requests
from dataprovider.config.users import Role
from dataprovider.errors import BadInput
from dataprovider.ingest import request_handling
from dataprovider.web.access import open_to
from dataprovider.web.api.ingest_routes import receive
from dataprovider.web.context import CurrentCaller, CurrentSite, find_chain, find_product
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
@open_to(Role.OPERATOR)
def act_on_failures(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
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
        chains.ask_for_a_restart(site, caller, state.name, Scope(None, tuple(names), cause or None))
    elif cause:
        dismiss.by_cause(site, caller, state.name, cause, _reason(reason))
    else:
        dismiss.one_product(site, caller, state.name, names[0], _reason(reason))
    return _back(request, action)


@routes.post("/ui/chains/{chain_id}/gaps")
@open_to(Role.OPERATOR)
def accept_gap(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    period: Text,
    reason: Text = "",
) -> Response:
    name = find_chain(site, chain_id).name
    gaps.accept(site, caller, name, period, _reason(reason))
    return _back(request, "accept")


def _reason(text: str) -> str:
    if not text.strip():
        raise BadInput("Give a reason. It is kept, for whoever wonders later.")
    return text


@routes.post("/ui/chains/{chain_id}/{action}")
@open_to(Role.OPERATOR)
def act_on_chain(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    action: Literal["run", "restart", "stop", "pause", "resume"],
) -> Response:
    state = find_chain(site, chain_id)
    if action == "run":
        chains.ask_for_a_run(site, caller, state.name)
    elif action == "restart":
        chains.ask_for_a_restart(site, caller, state.name, Scope())
    elif action == "stop":
        chains.stop(site, caller, state.name)
    elif action == "pause":
        chains.pause(site, caller, state.name)
    else:
        chains.resume(site, caller, state.name)
    return _back(request, action)


@routes.post("/ui/retry")
@open_to(Role.OPERATOR)
def retry(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    request_id: Annotated[str, Form()] = "",
) -> Response:
    chosen = request_handling.selecting([request_id] if request_id else [])
    granted = list(requests.retry(site, caller, chosen, by_name=bool(request_id)))
    return _back(request, "retry older" if any(batch.on_top for batch in granted) else "retry")


@routes.post("/ui/decide")
@open_to(Role.OPERATOR)
def decide(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    request_id: Annotated[str, Form()],
    mode: Annotated[Literal["INC_VERSION", "REPLACE", "IGNORE"], Form()],
) -> Response:
    how = "run `dataprovider decide` with --allow-older"
    requests.decide_one(site, caller, request_id, mode, allows_older=False, how=how)
    return _back(request, "decide")


@routes.post("/ui/upload")
@open_to(Role.OPERATOR, takes_uploads=True)
def upload(
    request: Request, site: CurrentSite, caller: CurrentCaller, file: UploadFile
) -> Response:
    receipt = receive(site, caller, file.file, file.filename or "the file")
    return page(request, "receipt.html", receipt=receipt)
