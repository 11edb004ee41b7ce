"""REGARDS' ingest routes."""

import tempfile
from itertools import islice
from typing import Annotated, BinaryIO

from fastapi import APIRouter, Body, Depends, Response, UploadFile
from fastapi import Request as HttpRequest
from pydantic import BaseModel
from sqlalchemy import func, select
from sqlmodel import col
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor

from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Standing, Version
from dataprovider.commands import requests, submit
from dataprovider.config.users import Role
from dataprovider.errors import Busy, NotFound
from dataprovider.formats import json
from dataprovider.formats.collection import FeatureCollection
from dataprovider.formats.text import DEEPEST
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_states import RequestState
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web import downloads, readers
from dataprovider.web.access import open_to
from dataprovider.web.api import error_types, shapes
from dataprovider.web.api.paging import Page, Pageable
from dataprovider.web.api.restrictions import AipSearch, Decision, RequestSearch, urn_in
from dataprovider.web.context import CurrentCaller, CurrentSite, find_version


async def _require_ingest(site: CurrentSite) -> None:
    site.require_ingest()


class _AnyText(PathConvertor):
    regex = r"[\s\S]*"  # A provider id may hold slashes, and even line ends.


register_url_convertor("any", _AnyText())
routes = APIRouter(tags=["ingest"], dependencies=[Depends(_require_ingest)])

_A_COLLECTION = {"schema": {"type": "object", "description": "A FeatureCollection of SIPs."}}
_COLLECTION_BODY = {
    "required": True,
    "content": {"application/geo+json": _A_COLLECTION, "application/json": _A_COLLECTION},
}


class Receipt(BaseModel):
    granted: dict[str, str] = {}
    denied: dict[str, str] = {}
    messages: list[str] = []
    session: str = ""
    sessionOwner: str = ""


class Changed(BaseModel):
    requests: int
    messages: list[str] = []  # These explain requests that were overtaken or already decided.


def receive(site: Site, caller: Caller, stream: BinaryIO, name: str) -> Receipt:
    """Submits the SIPs of a FeatureCollection, and returns which were granted and which denied.

    `name` is what error messages call the stream.
    """
    receipt = Receipt()
    batches = submit.submit(site, caller, FeatureCollection(stream, name), trusted=False)
    for index, request in enumerate(request for batch in batches for request in batch):
        receipt.session, receipt.sessionOwner = request.session, request.owner
        key = request.provider_id or f"features[{index}]"
        if key in receipt.granted or key in receipt.denied:
            receipt.messages.append(f"{key} comes again as features[{index}].")
            key = f"features[{index}]"
        if request.state == RequestState.DENIED:
            receipt.denied[key] = " ".join(request.error_texts)
        else:
            receipt.granted[key] = request.request_id
    return receipt


@routes.post("/sips", openapi_extra={"requestBody": _COLLECTION_BODY})
@open_to(Role.OPERATOR, takes_uploads=True)
async def submit_sips(site: CurrentSite, caller: CurrentCaller, request: HttpRequest) -> Receipt:
    with tempfile.TemporaryFile(dir=site.config.state_dir) as body:
        async for chunk in request.stream():
            body.write(chunk)
        return await run_in_threadpool(receive, site, caller, body, "the body")


@routes.post("/sips/import")
@open_to(Role.OPERATOR, takes_uploads=True)
def import_sips(site: CurrentSite, caller: CurrentCaller, file: UploadFile) -> Receipt:
    return receive(site, caller, file.file, "the file")


@routes.post("/aips")
@open_to(Role.OPERATOR)
def search_aips(
    site: CurrentSite, paging: Pageable, search: Annotated[AipSearch | None, Body()] = None
) -> Page:
    fields = {
        "id": Version.id,
        "providerId": Version.provider_id,
        "version": Version.version,
        "session": Version.session,
        "sessionOwner": Version.owner,
        "creationDate": Version.stored_at,
        "lastUpdate": func.coalesce(Version.edited_at, Version.stored_at),
        "aipId": urn_in(site.config.tenant),
        "ipType": Version.ip_type,
        "last": col(Version.standing) == Standing.LATEST,
        "state": None,
        "disseminationStatus": None,
    }
    where = (search or AipSearch()).search(site.db, site.config).conditions(site.db)
    return paging.of_table(site.db, select(Version), where, fields, shapes.aip)


@routes.get("/aips/{aip_id:any}/files/{filename:any}", response_class=Response)
@open_to(Role.ANYBODY, is_a_download=True)
def download_file(
    site: CurrentSite,
    caller: CurrentCaller,
    request: HttpRequest,
    aip_id: str,
    filename: str,
    checksum: str | None = None,
) -> Response:
    """One file of an AIP, by its path or its name. `checksum` chooses among namesakes.

    It takes a `Range`.
    """
    # An id and a path may both contain "/files/", so try each place to split, from the right.
    parts = f"{aip_id}/files/{filename}".split("/files/")
    for cut in range(len(parts) - 1, 0, -1)[:DEEPEST]:
        try:
            record = find_version(site, caller, "/files/".join(parts[:cut]))
        except NotFound:
            continue
        file = downloads.find_file(record, "/files/".join(parts[cut:]), checksum)
        return downloads.of_file(site, record, file, request)
    # This route also catches the download or the zip of an AIP whose id contains "/files/".
    start, _, last = filename.rpartition("/")
    if start and (route := {"download": download_aip, "zip": download_zip}.get(last)):
        return route(site, caller, request, f"{aip_id}/files/{start}")
    raise catalogue.unknown(aip_id)


@routes.get("/aips/{aip_id:any}/download", response_class=Response)
@open_to(Role.ANYBODY)
def download_aip(
    site: CurrentSite, caller: CurrentCaller, request: HttpRequest, aip_id: str
) -> Response:
    """The AIP document. `aip_id` is a URN, or a provider id for its latest version."""
    record = find_version(site, caller, aip_id)
    downloads.log(site, record, "the AIP document", request)
    headers = downloads.as_attachment(f"{record.urn}.json")
    aip = record.aip if caller.is_staff else readers.for_a_reader(record.aip)
    return Response(json.dumps(aip), media_type="application/json", headers=headers)


@routes.get("/aips/{aip_id:any}/zip", response_class=Response)
@open_to(Role.ANYBODY, is_a_download=True)
def download_zip(
    site: CurrentSite, caller: CurrentCaller, request: HttpRequest, aip_id: str
) -> Response:
    """All the stored files of an AIP, as their tree."""
    return downloads.of_product(site, find_version(site, caller, aip_id), request)


@routes.post("/requests")
@open_to(Role.OPERATOR)
def search_requests(
    site: CurrentSite, paging: Pageable, search: Annotated[RequestSearch | None, Body()] = None
) -> Page:
    fields = {
        "id": Request.id,
        "providerId": Request.provider_id,
        "state": Request.state,
        "session": Request.session,
        "sessionOwner": Request.owner,
        "creationDate": Request.created_at,
        "lastUpdate": Request.changed_at,
        "errorType": error_types.COLUMN,
        "dtype": None,
    }
    where = (search or RequestSearch()).conditions(site.db, site.config)
    return paging.of_table(site.db, select(Request), where, fields, shapes.request)


@routes.post("/requests/retry", response_model_exclude_defaults=True)
@open_to(Role.OPERATOR)
def retry_requests(
    site: CurrentSite, caller: CurrentCaller, search: Annotated[RequestSearch | None, Body()] = None
) -> Changed:
    search = search or RequestSearch()
    by_name = bool(search.request_ids and search.request_ids.mode == "INCLUDE")
    chosen, changed = search.conditions(site.db, site.config), Changed(requests=0)
    for granted in requests.retry(site, caller, chosen, by_name=by_name):
        changed.requests += len(granted.request_ids) + len(granted.refused)
        changed.messages += [*granted.on_top.values(), *_refusals(granted, "Retry it by its id")]
    return changed


@routes.put("/requests/versioning", response_model_exclude_defaults=True)
@open_to(Role.OPERATOR)
def decide_versioning(site: CurrentSite, caller: CurrentCaller, decision: Decision) -> Changed:
    """It answers 409 if later requests have overtaken all that it chooses."""
    chosen, changed = decision.conditions(site.db, site.config), Changed(requests=0)
    mode, allows_older = decision.new_versioning_mode, decision.allow_older
    for granted in requests.decide(site, caller, chosen, mode, allows_older):
        changed.requests += len(granted.request_ids)
        changed.messages += [*granted.on_top.values(), *_refusals(granted, "Set allowOlder")]
    if changed.messages and not changed.requests:
        raise Busy(" ".join(changed.messages[:10]))
    if not changed.requests and decision.request_ids:
        decided = (
            request for request in request_handling.find(site.db, *chosen) if request.decision
        )
        changed.messages = [
            str(request_handling.not_waiting(request)) for request in islice(decided, 100)
        ]
    return changed


def _refusals(granted: request_handling.Granted, how: str) -> list[str]:
    """Returns a message for each overtaken request. `how` tells the client how to insist."""
    return [
        f"Request {request_id} is left as it is: {why}. {how} if its older content is wanted."
        for request_id, why in granted.refused.items()
    ]
