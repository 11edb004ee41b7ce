"""REGARDS' ingest routes."""

import tempfile
from typing import Annotated, BinaryIO

from fastapi import APIRouter, Body, Depends, Request, Response, UploadFile
from pydantic import BaseModel
from sqlalchemy import select
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor

from dataprovider.formats import json
from dataprovider.formats.collection import FeatureCollection
from dataprovider.ingest import catalogue, requests, tables
from dataprovider.ingest.layout import Record
from dataprovider.ingest.requests import REQUESTS
from dataprovider.ingest.tables import RequestState, Standing, aips
from dataprovider.service import submissions
from dataprovider.service.site import Site
from dataprovider.web import downloads, shapes
from dataprovider.web.context import CurrentSite
from dataprovider.web.paging import Page, Pageable
from dataprovider.web.restrictions import AipSearch, Decision, RequestSearch


async def _require_ingest(site: CurrentSite) -> None:
    site.require_ingest()


class _AnyText(PathConvertor):
    regex = r"[\s\S]*"  # a provider id may hold slashes, and even line ends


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


def receive(site: Site, stream: BinaryIO, name: str) -> Receipt:
    receipt = Receipt()
    batches = submissions.submit(site, FeatureCollection(stream, name), trusted=False)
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
async def submit_sips(site: CurrentSite, request: Request) -> Receipt:
    with tempfile.TemporaryFile(dir=site.config.state_dir) as body:
        async for chunk in request.stream():
            body.write(chunk)
        return await run_in_threadpool(receive, site, body, "the body")


@routes.post("/sips/import")
def import_sips(site: CurrentSite, file: UploadFile) -> Receipt:
    return receive(site, file.file, "the file")


@routes.post("/aips")
def search_aips(
    site: CurrentSite, paging: Pageable, search: Annotated[AipSearch | None, Body()] = None
) -> Page:
    fields = {"providerId": "provider_id", "version": "version", "session": "session"}
    return paging.of_table(
        site.db,
        aips,
        select(aips.c.id, aips.c.standing == Standing.LATEST, aips.c.record),
        (search or AipSearch()).conditions(site.storages.names),
        fields | {"sessionOwner": "owner", "creationDate": "stored_at", "lastUpdate": "stored_at"},
        lambda row: shapes.aip(row[0], bool(row[1]), Record.from_bytes(row[2])),
    )


@routes.get("/aips/{aip_id:any}/files/{filename}", response_class=Response)
def download_file(
    site: CurrentSite, request: Request, aip_id: str, filename: str, checksum: str | None = None
) -> Response:
    """One file of an AIP. It takes a `Range`. `checksum` chooses among files of the same name."""
    file = downloads.find_file(catalogue.find(site.db, aip_id), filename, checksum)
    return downloads.of_file(site, file, request.headers)


@routes.get("/aips/{aip_id:any}/download", response_class=Response)
def download_aip(site: CurrentSite, aip_id: str) -> Response:
    """The AIP document. `aip_id` is a URN, or a provider id for its latest version."""
    record = catalogue.find(site.db, aip_id)
    headers = downloads.as_attachment(f"{record.urn}.json")
    return Response(json.dumps(record.aip), media_type="application/json", headers=headers)


@routes.post("/requests")
def search_requests(
    site: CurrentSite, paging: Pageable, search: Annotated[RequestSearch | None, Body()] = None
) -> Page:
    fields = {"providerId": "provider_id", "state": "state", "session": "session"}
    return paging.of_table(
        site.db,
        tables.requests,
        REQUESTS.query,
        (search or RequestSearch()).conditions(),
        fields
        | {"sessionOwner": "owner", "creationDate": "created_at", "lastUpdate": "changed_at"},
        lambda row: shapes.request(REQUESTS.of(row)),
    )


@routes.post("/requests/retry")
def retry_requests(
    site: CurrentSite, search: Annotated[RequestSearch | None, Body()] = None
) -> Changed:
    search = search or RequestSearch()
    by_name = bool(search.request_ids and search.request_ids.mode == "INCLUDE")
    granted = requests.retry(site.db, *search.conditions(), by_name=by_name)
    return Changed(requests=sum(map(len, granted)))


@routes.put("/requests/versioning")
def decide_versioning(site: CurrentSite, decision: Decision) -> Changed:
    granted = requests.decide(site.db, decision.new_versioning_mode, *decision.conditions())
    return Changed(requests=sum(map(len, granted)))
