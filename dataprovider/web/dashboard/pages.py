"""The dashboard's pages about chains, products and requests."""

import time
from contextlib import suppress
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse
from sqlmodel import col, select

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Cause
from dataprovider.acquisition.coverage import covered, gaps
from dataprovider.acquisition.coverage.gaps import GapSort
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing, status
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.archive.catalogue import criteria
from dataprovider.commands import explain, state_names
from dataprovider.config.users import Role
from dataprovider.db import queries
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import differences, request_handling
from dataprovider.ingest.request import Request as IngestRequest
from dataprovider.ingest.request_states import RequestState
from dataprovider.service import status as site_status
from dataprovider.service.site import Site
from dataprovider.web import counting
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentSite, find_chain, find_product
from dataprovider.web.dashboard import drawings, lists, timelines
from dataprovider.web.dashboard.archive_pages import package_of
from dataprovider.web.dashboard.lists import PageNumber
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)


def _chains(site: Site) -> list[Json]:
    return site_status.of_chains(site, counting.of(site))


def _whole(site: Site) -> Json:
    return site_status.of_site(site, counting.of(site))


def _sessions(site: Site, chain: str) -> list[Json]:
    latest = partial(listing.sessions_json, site.db, chain, window=slice(0, 8))
    return counting.recent(site, ("sessions", chain), lambda: list(latest()))


def warm_up(site: Site) -> None:
    """Fills the cache of slow counts at start-up, so that the first visitor need not wait."""
    with suppress(Unavailable):
        _whole(site)
        for chain in _chains(site):
            _sessions(site, chain["chain"])


@routes.get("/")
@open_to(Role.OPERATOR)
def show_overview(request: Request, site: CurrentSite) -> HTMLResponse:
    states = control.states(site.db)
    chains = [
        chain
        | {
            "chart": timelines.chart(site, chain["chain"], "day"),
            "days": timelines.last_days(site, states[chain["chain"]], 31),
        }
        for chain in _chains(site)
    ]
    config_error = request.app.state.service.config_error
    return page(
        request, "overview.html", chains=chains, site=_whole(site), config_error=config_error
    )


@routes.get("/ui/chains/{chain_id}")
@open_to(Role.OPERATOR)
def show_chain(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    span: Literal["hour", "day", "month", "year"] = "day",
    month: Annotated[str, Query(pattern=r"^([12]\d{3}-(0[1-9]|1[0-2]))?$")] = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    db, found, now = site.db, find_chain(site, chain_id, configured=False), time.time()
    keys = ("state", "sip", "session", "q", "failed", "undated", "day", "sort")
    asked = {key: request.query_params.get(key, "").strip() for key in keys}
    order = lists.order(asked["sort"], name="name")
    products = queries.page_by(
        db, listing.products_query(), _chosen(site, found, asked), order, lists.window(number)
    )
    chain = site_status.of_chain(site, found, counting.of(site))
    waiting = Selection(found.name, states=["IN_PROGRESS", "SKIPPED"])
    causes = counting.recent(site, ("causes", found.name), partial(status.causes, db, found.name))
    sorts = (GapSort.EXPLAINED, GapSort.OPEN) if chain["expects"] else ()
    latest_gaps = [gap for sort in sorts for gap in gaps.listed(db, found, sort, most=10)]
    return page(
        request,
        "chain.html",
        chain=chain | {"chart": timelines.chart(site, found.name, span)},
        months=timelines.months(site, found, month or clock.iso(now)[:7], 3),
        gaps=latest_gaps[::-1],
        causes=[(cause, _product_ids(site, cause)) for cause in causes[:10]],
        sessions=_sessions(site, found.name),
        products=[listing.product_json(product, now) | {"id": product.id} for product in products],
        waiting=queries.newest(db, Entry, waiting.of_files(), slice(0, 10)),
        filters=asked,
        month=month,
        number=number,
    )


def _chosen(
    site: Site, chain: control.ChainState, asked: dict[str, str]
) -> list[queries.Condition]:
    """Returns the conditions on products for the filters of a chain's page."""
    states = state_names.checked(asked["state"].split(), "a product state")
    sip_states = state_names.checked(asked["sip"].split(), "a SIP state")
    selection = Selection(
        chain.name,
        asked["session"] or None,
        states,
        sip_states,
        failed=bool(asked["failed"]),
        undated=bool(asked["undated"]),
    )
    where = selection.of_products() + listing.named_like(site.db, asked["q"])
    if asked["day"]:
        where.append(covered.is_of(site.db, chain.id, *criteria.parse_observed(asked["day"])))
    return where


def _product_ids(site: Site, cause: Cause) -> dict[str, int]:
    """Returns the ids, by name, of the products among a cause's examples. Files are left out."""
    named = col(TrackedProduct.name).in_([example.subject for example in cause.examples])
    return {
        name: product_id
        for name, product_id in site.db.rows(
            select(TrackedProduct.name, TrackedProduct.id).where(named)
        )
    }


@routes.get("/ui/chains/{chain_id}/files")
@open_to(Role.OPERATOR)
def show_files(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    state: str = "",
    session: str = "",
    sort: str = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    found = find_chain(site, chain_id, configured=False)
    chosen = Selection(
        found.name, session or None, state_names.checked(state.split(), "a file state")
    )
    files = queries.page_by(
        site.db,
        select(Entry),
        chosen.of_files(),
        lists.order(sort, name="path"),
        lists.window(number),
    )
    chain = site_status.of_chain(site, found, counting.of(site))
    asked = {"state": state, "session": session, "sort": sort}
    return page(request, "files.html", chain=chain, files=files, filters=asked, number=number)


@routes.get("/ui/products/{product_id}")
@open_to(Role.OPERATOR)
def show_product(request: Request, site: CurrentSite, product_id: int) -> HTMLResponse:
    product = find_product(site, product_id)
    sip = listing.sip_in_brief(product)
    return page(
        request,
        "product.html",
        product=explain.of_product(site, product),
        chain=control.states(site.db)[product.chain],
        sip=sip,
        product_id=product.id,
        difference=differences.of(site.db, product.request_id or "")
        if product.sip_state == "WAITING_VERSIONING_MODE"
        else None,
        footprint=drawings.footprint(sip),
        **package_of(site, product.sip_id),
    )


@routes.get("/ui/ingest")
@open_to(Role.OPERATOR)
def show_ingest(
    request: Request,
    site: CurrentSite,
    state: str = "",
    q: str = "",
    sort: str = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    site.require_ingest()
    chosen = request_handling.selecting(
        states=state_names.checked(state.split(), "a request state"), provider_id=q or None
    )
    undecided = request_handling.selecting(states=[RequestState.WAITING_VERSIONING_MODE])
    return page(
        request,
        "ingest.html",
        counts=_whole(site)["requests"],
        undecided=[
            (waiting, differences.of(site.db, waiting.request_id))
            for waiting in queries.newest(site.db, IngestRequest, undecided, slice(0, 10))
        ],
        requests=queries.page_by(
            site.db,
            select(IngestRequest),
            chosen,
            lists.order(sort, name="provider_id"),
            lists.window(number),
        ),
        filters={"state": state, "q": q, "sort": sort},
        number=number,
    )
