"""The dashboard's pages."""

import time
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import HTMLResponse
from sqlmodel import col, select

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import explain, listing, status
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.acquisition.submission import throughput
from dataprovider.archive import catalogue, criteria, damage, history, restore, search
from dataprovider.archive.record import Record
from dataprovider.archive.version import Holding
from dataprovider.db import queries
from dataprovider.errors import BadInput, NotFound, Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request as IngestRequest
from dataprovider.ingest.request import RequestState
from dataprovider.names import as_line
from dataprovider.service import overview
from dataprovider.service.site import Site
from dataprovider.service.storage_looks import StorageLooks
from dataprovider.web import counting, downloads
from dataprovider.web.context import CurrentSite, find_chain, find_product
from dataprovider.web.dashboard import drawings
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)

PAGE_SIZE = 25
_looks = StorageLooks()


PageNumber = Annotated[int, Query(alias="page", ge=0, lt=2**31)]


def _window(number: int) -> slice:
    """One more than a page, which tells whether there is a next without counting them all."""
    return slice(number * PAGE_SIZE, (number + 1) * PAGE_SIZE + 1)


def _chains(site: Site) -> list[Json]:
    return overview.of_chains(site, counting.of(site))


def _whole(site: Site) -> Json:
    return overview.of_site(site, counting.of(site))


def _sessions(site: Site, chain: str) -> list[Json]:
    latest = partial(listing.sessions_json, site.db, chain, window=slice(0, 8))
    return counting.recent.get(("sessions", chain), lambda: list(latest()))


def warm_up(site: Site) -> None:
    """Counts once at start, so that no visitor is the first."""
    with suppress(Unavailable):
        _whole(site)
        for chain in _chains(site):
            _sessions(site, chain["chain"])


def _with_chart(site: Site, chain: Json) -> Json:
    minute = int(time.time() // 60)
    counts = throughput.by_minute(site.db, chain["chain"], minute - drawings.MINUTES_SHOWN)
    return chain | {"chart": drawings.last_hour(counts, minute)}


@routes.get("/")
def show_overview(request: Request, site: CurrentSite) -> HTMLResponse:
    return page(
        request,
        "overview.html",
        chains=[_with_chart(site, chain) for chain in _chains(site)],
        site=_whole(site),
        config_error=request.app.state.service.config_error,
    )


@routes.get("/ui/chains/{chain_id}")
def show_chain(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    state: str = "",
    sip: str = "",
    session: str = "",
    q: str = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    db, found, now = site.db, find_chain(site, chain_id, configured=False), time.time()
    states, sip_states = ([as_line(it)] if it else [] for it in (state, sip))
    selection = Selection(found.name, session or None, states, sip_states)
    products = queries.newest(
        db, TrackedProduct, selection.of_products() + listing.named_like(db, q), _window(number)
    )
    waiting = Selection(found.name, states=["IN_PROGRESS", "SKIPPED"])
    return page(
        request,
        "chain.html",
        chain=_with_chart(site, overview.of_chain(site, found, counting.of(site))),
        causes=status.causes(db, found.name),
        sessions=_sessions(site, found.name),
        products=[listing.product_json(it, now) | {"id": it.id} for it in products],
        waiting=queries.newest(db, Entry, waiting.of_files(), slice(0, 10)),
        filters={"state": state, "sip": sip, "session": session, "q": q},
        number=number,
    )


def _checks_of(site: Site, row_id: int) -> Json:
    held = site.db.find(select(Holding).where(col(Holding.aip) == row_id))
    passed = [it.intact_at or 0 for it in held]
    return {
        "damage": damage.of(site.db, [row_id]),
        "holdings": held,
        "passed": min(passed, default=0),
    }


def _package(site: Site, name: str | None) -> Json:
    """What the pages show of an archived product, as far as this site's ingest has it."""
    versions = catalogue.versions_of(site.db, name) if name else []
    record: Record | None = None
    with suppress(NotFound):
        record = catalogue.find(site.db, name, in_brief=True) if name else None
    record = record or (versions[0][1] if versions else None)
    return {
        "record": record,
        "versions": [(it, _checks_of(site, row_id)) for row_id, it in versions],
        "references": list(restore.references(record)) if record else [],
        "has_preview": bool(record and downloads.preview_of(record)),
    }


@routes.get("/ui/products/{product_id}")
def show_product(request: Request, site: CurrentSite, product_id: int) -> HTMLResponse:
    product = find_product(site, product_id)
    sip = listing.sip_in_brief(product)
    return page(
        request,
        "product.html",
        product=explain.of_product(site.db, site.config, product, time.time()),
        chain=control.states(site.db)[product.chain],
        sip=sip,
        footprint=drawings.footprint(sip),
        **_package(site, product.sip_id),
    )


@routes.get("/ui/ingest")
def show_ingest(
    request: Request, site: CurrentSite, state: str = "", q: str = "", number: PageNumber = 0
) -> HTMLResponse:
    site.require_ingest()
    chosen = request_handling.selecting(
        states=[as_line(state)] if state else [], provider_id=q or None
    )
    undecided = request_handling.selecting(states=[RequestState.WAITING_VERSIONING_MODE])
    return page(
        request,
        "ingest.html",
        counts=_whole(site)["requests"],
        undecided=queries.newest(site.db, IngestRequest, undecided, slice(0, 10)),
        requests=queries.newest(site.db, IngestRequest, chosen, _window(number)),
        filters={"state": state, "q": q},
        number=number,
    )


@routes.get("/ui/archive")
def show_archive(request: Request, site: CurrentSite, number: PageNumber = 0) -> HTMLResponse:
    site.require_ingest()
    keys = ("q", "tag", "category", "after", "before", "observed", "bbox", "all")
    asked = {key: request.query_params.get(key, "").strip() for key in keys}
    records, fault = [], None
    try:
        after, before = (
            clock.parse_date(asked[key], site.config.timezone) if asked[key] else None
            for key in ("after", "before")
        )
        chosen = search.Search(
            all_versions=bool(asked["all"]),
            tags=[asked["tag"]] if asked["tag"] else [],
            categories=[asked["category"]] if asked["category"] else [],
            after=after,
            before=before,
            box=criteria.parse_box(asked["bbox"]) if asked["bbox"] else None,
            observed=criteria.parse_observed(asked["observed"]) if asked["observed"] else None,
            name=asked["q"],
        )
        records = search.newest(site.db, chosen, _window(number))
    except (BadInput, ValueError) as error:
        fault = str(error)
    return page(request, "archive.html", records=records, filters=asked, fault=fault, number=number)


@routes.get("/ui/aips/{name}")
def show_aip(request: Request, site: CurrentSite, name: str) -> HTMLResponse:
    record = catalogue.find(site.db, name, in_brief=True)
    footprint = drawings.footprint(record.aip)
    (row,) = catalogue.named(site.db, record.urn)
    care: Json = {"checks": _checks_of(site, row.id or 0), "history": history.of(site.db, row)}
    return page(request, "aip.html", footprint=footprint, **care, **_package(site, record.urn))


@routes.get("/ui/storages")
def show_storages(request: Request, site: CurrentSite) -> HTMLResponse:
    site.require_ingest()
    whole, counts = _whole(site), counting.of(site).of_archive
    storages = [it | _looks.at(site, it["storage"]) for it in whole["storages"]]
    found = queries.newest(site.db, damage.Damage, [], slice(0, 50))
    return page(
        request,
        "storages.html",
        site=whole,
        storages=storages,
        damage=found,
        lacking=counts["lacking"],
    )


@routes.get("/ui/aips/{name}/thumbnail")
def show_thumbnail(site: CurrentSite, name: str) -> Response:
    return downloads.thumbnail(site, catalogue.find(site.db, name, in_brief=True))
