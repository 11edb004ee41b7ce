"""The dashboard's pages about chains, and about their files and products."""

import time
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse
from sqlmodel import col, select

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.coverage import covered, gaps
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products import failed
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing, status
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.acquisition.states import FAILED_FILE_STATES, SipState
from dataprovider.archive.catalogue import criteria
from dataprovider.commands import explain, state_names
from dataprovider.config.users import Role
from dataprovider.db import queries
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import differences
from dataprovider.service import status as site_status
from dataprovider.service.callers import ANYBODY
from dataprovider.service.site import Site
from dataprovider.web import counting
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentSite, find_chain, find_product
from dataprovider.web.credentials import OF_THE_TOKEN
from dataprovider.web.dashboard import drawings, lists, timelines
from dataprovider.web.dashboard.catalogue import search_page, versions
from dataprovider.web.dashboard.lists import OtherPage, PageNumber
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)

_FEW = 10  # A page shows this many of a chain's gaps, causes and sessions.
_FILTERS = ("state", "sip", "session", "q", "failed", "undated", "overdue", "day", "sort")


def _chains(site: Site) -> list[Json]:
    return site_status.of_chains(site, counting.of(site))


def _whole(site: Site) -> Json:
    return site_status.of_site(site, counting.of(site))


def _sessions(site: Site, chain: str, number: int = 0) -> list[Json]:
    """Returns a page of sessions, each with the counts of the files that are in it now."""

    def with_counts() -> list[Json]:
        found = list(listing.sessions_json(site.db, chain, window=lists.window(number, _FEW)))
        files = listing.count_files_by_session(site.db, chain, [it["session"] for it in found])
        return [session | {"files": files[session["session"]]} for session in found]

    return counting.recent(site, ("sessions", chain, number), with_counts)


def warm_up(site: Site) -> None:
    """Fills the cache of slow counts at start-up, so that the first visitor need not wait."""
    with suppress(Unavailable):
        _whole(site)
        for chain in _chains(site):
            _sessions(site, chain["chain"])
        for caller in (OF_THE_TOKEN, ANYBODY) if site.config.ingest.embedded else ():
            search_page.warm_up(site, caller)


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
    whole = _whole(site)
    storages = site_status.probed(site, whole["storages"])
    return page(request, "overview.html", chains=chains, site=whole, storages=storages)


@routes.get("/ui/chains/{chain_id}")
@open_to(Role.OPERATOR)
def show_chain(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    span: Literal["hour", "day", "month", "year"] = "day",
    month: Annotated[str, Query(pattern=r"^([12]\d{3}-(0[1-9]|1[0-2]))?$")] = "",
    gap: str = "",
    number: PageNumber = 0,
    gaps_page: OtherPage = 0,
    causes_page: OtherPage = 0,
    sessions_page: OtherPage = 0,
) -> HTMLResponse:
    """`gap` is a day of the calendar. With it, only the gaps of that day are shown."""
    db, found, now = site.db, find_chain(site, chain_id, configured=False), time.time()
    asked = {key: request.query_params.get(key, "").strip() for key in _FILTERS}
    order = lists.order(asked["sort"], name="name")
    products = queries.page_by(
        db, listing.products_query(), _chosen(site, found, asked), order, lists.window(number)
    )
    chain = site_status.of_chain(site, found, counting.of(site))
    waiting = Selection(found.name, states=["IN_PROGRESS", "SKIPPED"])
    causes = counting.recent(site, ("causes", found.name), partial(status.causes, db, found.name))
    shown_causes = causes[lists.window(causes_page, _FEW)]
    return page(
        request,
        "chain.html",
        chain=chain | {"chart": timelines.chart(site, found.name, span)},
        months=timelines.months(site, found, month or clock.iso(now)[:7], 3),
        gaps=_gaps(site, found, gap, lists.window(gaps_page, _FEW)),
        gap_day=gap,
        causes=[(cause, _product_ids(site, cause.examples)) for cause in shown_causes],
        is_grouped_in_part=sum(cause.count for cause in causes) < chain["failed"],
        pages={"gaps": gaps_page, "causes": causes_page, "sessions": sessions_page},
        sessions=_sessions(site, found.name, sessions_page),
        products=[listing.product_json(product, now) | {"id": product.id} for product in products],
        waiting=queries.newest(db, Entry, waiting.of_files(), slice(0, _FEW + 1)),
        filters=asked,
        month=month,
        number=number,
    )


def _gaps(site: Site, state: control.ChainState, day: str, window: slice) -> list[Json]:
    """Returns a page of gaps and acceptances, with the periods that a gap's form offers."""
    if not ((chain := site.config.chains.get(state.name)) and chain.expect):
        return []
    periods, span = chain.expect.periods, criteria.parse_observed(day or "../..")
    return [
        {
            "gap": gap,
            "first": periods.start_of(max(gap.start, span[0])),
            "last": periods.start_of(min(gap.end - 0.001, span[1])),
            "latest": periods.start_of(gap.end - 0.001),
            "is_in_days": not (gap.start % clock.DAY or periods.end_of(gap.start) % clock.DAY),
        }
        for gap in gaps.to_review(site.db, state, span, window)
    ]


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
        overdue=bool(asked["overdue"]),
    )
    where = selection.of_products()
    if asked["q"]:
        where.append(listing.with_a_file_named_like(site.db, asked["q"]))
    if asked["day"]:
        where.append(covered.is_of(site.db, chain.id, *criteria.parse_observed(asked["day"])))
    return where


def _product_ids(site: Site, failures: list[Failure]) -> dict[str, int]:
    """Returns the ids, by name, of the products among the failures. Files are left out."""
    named = col(TrackedProduct.name).in_([failure.subject for failure in failures])
    return {
        name: product_id
        for name, product_id in site.db.rows(
            select(TrackedProduct.name, TrackedProduct.id).where(named)
        )
    }


@routes.get("/ui/chains/{chain_id}/failures")
@open_to(Role.OPERATOR)
def show_failures(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    cause: str = "",
    session: str = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    found, window = find_chain(site, chain_id, configured=False), lists.window(number)
    every = failed.of_both(site.db, found.name, session, cause)
    failures = list(islice(every, window.start, window.stop))
    return page(
        request,
        "failures.html",
        chain=found,
        failures=failures,
        ids=_product_ids(site, failures),
        filters={"cause": cause, "session": session},
        number=number,
    )


@routes.get("/ui/chains/{chain_id}/files")
@open_to(Role.OPERATOR)
def show_files(
    request: Request,
    site: CurrentSite,
    chain_id: str,
    state: str = "",
    session: str = "",
    overdue: str = "",
    sort: str = "",
    number: PageNumber = 0,
) -> HTMLResponse:
    found = find_chain(site, chain_id, configured=False)
    chosen = Selection(
        found.name, session or None, state_names.checked(state.split(), "a file state")
    )
    where = chosen.of_files()
    if overdue:
        where += status.overdue_files(found.name, site.config.chains.get(found.name))
    order = lists.order(sort, name="path")
    files = queries.page_by(site.db, select(Entry), where, order, lists.window(number))
    chain = site_status.of_chain(site, found, counting.of(site))
    asked = {"state": state, "session": session, "overdue": overdue, "sort": sort}
    return page(request, "files.html", chain=chain, files=files, filters=asked, number=number)


@routes.get("/ui/products/{product_id}")
@open_to(Role.OPERATOR)
def show_product(
    request: Request, site: CurrentSite, product_id: int, number: PageNumber = 0
) -> HTMLResponse:
    product = find_product(site, product_id)
    sip, explained = listing.sip_in_brief(product), explain.of_product(site, product)
    came = explain.held_back(site, product)
    chain = site.config.chains.get(product.chain)
    lacking = [name for name in product.missing if name not in {entry.kind for entry in came}]
    # Each row is a file of the product, a file that came and was not taken, or one that is missing.
    rows = [
        *map(listing.file_json, came),
        *({"missing": name, "wanted": chain and chain.files.get(name)} for name in lacking),
        *reversed(explained["files"]),
    ]
    is_waiting = product.sip_state == SipState.WAITING_VERSIONING_MODE
    return page(
        request,
        "product.html",
        product=explained,
        rows=rows[lists.window(number)],
        number=number,
        has_rejected_files=any(entry.state in FAILED_FILE_STATES for entry in came),
        chain=control.states(site.db)[product.chain],
        sip=sip,
        product_id=product.id,
        difference=differences.of(site.db, product.request_id or "") if is_waiting else None,
        footprint=drawings.footprint(sip),
        **versions.of_a_chains_product(site, product.sip_id),
    )
