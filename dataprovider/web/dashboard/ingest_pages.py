"""The page about the ingest's requests, and the routes behind its buttons."""

import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Request, Response, UploadFile
from fastapi.responses import HTMLResponse, RedirectResponse
from sqlmodel import select

from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.states import SipState
from dataprovider.commands import requests, state_names
from dataprovider.config.users import Role
from dataprovider.content.checksums import checksum_of, chunks, fingerprint
from dataprovider.db import queries
from dataprovider.errors import NotFound
from dataprovider.ingest import differences, request_handling
from dataprovider.ingest.request import Request as IngestRequest
from dataprovider.ingest.request_states import RequestState
from dataprovider.service.site import Site
from dataprovider.web import counting
from dataprovider.web.access import open_to
from dataprovider.web.api.ingest_routes import Receipt, receive
from dataprovider.web.context import CurrentCaller, CurrentSite
from dataprovider.web.dashboard import lists
from dataprovider.web.dashboard.lists import OtherPage, PageNumber
from dataprovider.web.dashboard.rendering import page
from dataprovider.web.dashboard.replies import Text, back, question

routes = APIRouter(include_in_schema=False)


@routes.get("/ui/ingest")
@open_to(Role.OPERATOR)
def show_ingest(
    request: Request,
    site: CurrentSite,
    state: str = "",
    q: str = "",
    sort: str = "",
    number: PageNumber = 0,
    decisions: OtherPage = 0,
) -> HTMLResponse:
    site.require_ingest()
    db, q, counts = site.db, q.strip(), counting.of(site).of_requests
    states = state_names.checked(state.split(), "a request state")
    chosen = request_handling.selecting(states=states, provider_id=q or None)
    errors = counts.get(RequestState.ERROR, 0)
    if q:
        failed = request_handling.selecting(states=[RequestState.ERROR], provider_id=q)
        errors = queries.count(db, IngestRequest, *failed)
    order = lists.order(sort, name="provider_id")
    return page(
        request,
        "ingest.html",
        counts=counts,
        errors=errors if not states or RequestState.ERROR in states else 0,
        undecided=[
            (
                waiting,
                differences.of(db, waiting.request_id),
                request_handling.warning_if_overtaken(db, waiting) or _if_outdated(site, waiting),
            )
            for waiting in request_handling.undecided(db, lists.window(decisions))
        ],
        requests=queries.page_by(db, select(IngestRequest), chosen, order, lists.window(number)),
        filters={"state": state, "q": q, "sort": sort},
        number=number,
        decisions=decisions,
        form_id=secrets.token_hex(8),
    )


def _if_outdated(site: Site, waiting: IngestRequest) -> str | None:
    """Returns a warning if the request's product has newer content that waits behind it."""
    product = listing.find_product(site.db, waiting.provider_id or "")
    if product and product.sip_state == SipState.SCHEDULED:
        return (
            "A newer delivery waits behind this one. If it has overwritten the files, this one can "
            "no longer be stored: choose Ignore, and then decide on the newer."
        )
    return None


def _warning_for(site: Site, request_id: str, state: RequestState) -> str | None:
    """Returns the warning for a request that is overtaken, if it is still in this state."""
    own = request_handling.selecting([request_id], [state])
    found = list(request_handling.find(site.db, *own))
    return request_handling.warning_if_overtaken(site.db, found[0]) if found else None


@routes.post("/ui/retry")
@open_to(Role.OPERATOR)
def retry(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    request_id: Text = "",
    q: Text = "",
    older: Text = "",
    origin: Text = "",
) -> Response:
    """Retries one request, or those of the provider id `q`, or else all that have failed."""
    if request_id and not older and (why := _warning_for(site, request_id, RequestState.ERROR)):
        fields = {"request_id": request_id, "older": "wanted"}
        return question(request, "older.html", fields, origin, warning=why)
    chosen = request_handling.selecting([request_id] if request_id else [], provider_id=q or None)
    batches = list(requests.retry(site, caller, chosen, by_name=bool(request_id and older)))
    if any(batch.refused for batch in batches):
        return back(request, "retry some", origin)
    return back(request, "retry" if any(it.request_ids for it in batches) else "nothing", origin)


@routes.post("/ui/decide")
@open_to(Role.OPERATOR)
def decide(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    request_id: Text,
    mode: Annotated[Literal["INC_VERSION", "REPLACE", "IGNORE"], Form()],
    older: Text = "",
    origin: Text = "",
) -> Response:
    waiting = RequestState.WAITING_VERSIONING_MODE
    if mode != "IGNORE" and not older and (why := _warning_for(site, request_id, waiting)):
        fields = {"request_id": request_id, "mode": mode, "older": "wanted"}
        return question(request, "older.html", fields, origin, warning=why)
    requests.decide_one(site, caller, request_id, mode, bool(older), how="press the button again")
    return back(request, "decide", origin)


@dataclass
class _Upload:
    lock: threading.Lock = field(default_factory=threading.Lock)
    receipt: Receipt | None = None


class Uploads:
    """Remembers the latest uploads, so that one which is sent twice is submitted once."""

    _MOST = 50

    def __init__(self) -> None:
        self._lock, self._known = threading.Lock(), OrderedDict[str, _Upload]()

    def submit_once(self, key: str, submit: Callable[[], Receipt]) -> None:
        with self._lock:
            upload = self._known.setdefault(key, _Upload())
            if len(self._known) > self._MOST:
                self._known.popitem(last=False)
        with upload.lock:
            upload.receipt = upload.receipt or submit()

    def receipt(self, key: str) -> Receipt | None:
        return known.receipt if (known := self._known.get(key)) else None


@routes.post("/ui/upload")
@open_to(Role.OPERATOR, takes_uploads=True)
def take_an_upload(
    request: Request, site: CurrentSite, caller: CurrentCaller, file: UploadFile, form_id: Text = ""
) -> Response:
    """Takes a file once for each time that the form was shown, and redirects to its receipt."""
    checksum = checksum_of(chunks(file.file.read), "SHA-256")
    file.file.seek(0)
    key = fingerprint(f"{form_id or secrets.token_hex(8)} {checksum}")
    uploads: Uploads = request.app.state.uploads
    uploads.submit_once(key, lambda: receive(site, caller, file.file, file.filename or "the file"))
    return RedirectResponse(f"/ui/uploads/{key}", 303)


@routes.get("/ui/uploads/{key}")
@open_to(Role.OPERATOR)
def show_receipt(request: Request, key: str, number: PageNumber = 0) -> HTMLResponse:
    if not (receipt := request.app.state.uploads.receipt(key)):
        raise NotFound("This receipt is no longer kept. The page Ingest lists every request.")
    denied = list(receipt.denied.items())[lists.window(number)]
    return page(request, "receipt.html", receipt=receipt, denied=denied, number=number)
