"""REGARDS' data provider routes, and our additions to them."""

import difflib
import time
from datetime import datetime
from operator import itemgetter
from typing import Annotated

from fastapi import APIRouter, Path, Query
from sqlmodel import select

from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.commands import chains, state_names
from dataprovider.config.users import Role
from dataprovider.db.queries import containing
from dataprovider.formats.json import Json
from dataprovider.names import as_line
from dataprovider.service import status
from dataprovider.service.site import Site
from dataprovider.web.access import open_to
from dataprovider.web.api import shapes
from dataprovider.web.api.paging import Entity, Page, Pageable, entity
from dataprovider.web.context import CurrentCaller, CurrentSite, find_chain, find_product, seconds

routes = APIRouter(tags=["acquisition"])

ChainId = Annotated[str, Path(alias="chainId", description="A chain's id or name.")]
OfChain = Annotated[str | None, Query(alias="chainId", description="A chain's id or name.")]
Session = Annotated[str | None, Query(max_length=128)]
Values = Annotated[list[str] | None, Query()]
From = Annotated[datetime | None, Query(alias="from")]

_CHAIN_ORDER = {
    key: itemgetter(key)
    for key in (
        *("id", "label", "active", "mode", "locked", "periodicity", "lastActivationDate"),
        *("category", "ingestChain", "versioningMode", "productsStored", "referenceLocation"),
    )
}


def _configured(site: Site) -> list[control.ChainState]:
    states = control.states(site.db)
    return [states[name] for name in site.config.chains]


def _chain(site: Site, chain: str) -> Entity:
    return entity(shapes.chain(site, find_chain(site, chain)))


@routes.get("/chains")
@open_to(Role.OPERATOR)
def list_chains(site: CurrentSite, paging: Pageable) -> Page:
    return paging.of_list([shapes.chain(site, state) for state in _configured(site)], _CHAIN_ORDER)


@routes.get("/chain-monitoring")
@open_to(Role.OPERATOR)
def monitor_chains(
    site: CurrentSite,
    paging: Pageable,
    mode: str | None = None,
    running: bool | None = None,
    label: str = "",
) -> Page:
    found, counts_now = [], status.Counting(site)
    for state in _configured(site):
        chain = shapes.chain(site, state)
        counts = status.of_chain(site, state, counts_now)
        is_active = counts["running"] or "SCHEDULED" in counts["sipStates"]
        has_the_mode = (mode or chain["mode"]).upper() == chain["mode"]
        if has_the_mode and running in (None, is_active) and label.lower() in state.name.lower():
            blockers = [f"{problem['path']}: {problem['error']}" for problem in counts["problems"]]
            monitor = {"chain": chain, "chainId": state.id, "active": is_active}
            found.append(
                counts | monitor | {"deletionPending": False, "executionBlockers": blockers}
            )
    by_chain = {key: lambda row, key=key: row["chain"][key] for key in _CHAIN_ORDER}
    return paging.of_list(found, by_chain)


@routes.get("/chains/relaunch")
@routes.post("/chains/relaunch")
@open_to(Role.OPERATOR, acts_on_a_get=True)
def restart_errors(
    site: CurrentSite,
    caller: CurrentCaller,
    name: Annotated[str, Query(alias="chainName")],
    session: Session = None,
) -> Entity:
    state = site.chain_state(name) if site.config.is_a_chain(name) else find_chain(site, name)
    chains.ask_for_a_restart(site, caller, state.name, Scope(session or None))
    return entity(shapes.chain(site, state))


@routes.get("/chains/{chainId}")
@open_to(Role.OPERATOR)
def get_chain(site: CurrentSite, chain: ChainId) -> Entity:
    return _chain(site, chain)


@routes.get("/chains/{chainId}/start")
@routes.post("/chains/{chainId}/start")
@open_to(Role.OPERATOR, acts_on_a_get=True)
def start_chain(
    site: CurrentSite, caller: CurrentCaller, chain: ChainId, session: Session = None
) -> Entity:
    chains.ask_for_a_run(site, caller, find_chain(site, chain).name, session or None)
    return _chain(site, chain)


@routes.get("/chains/{chainId}/stop")
@routes.post("/chains/{chainId}/stop")
@open_to(Role.OPERATOR, acts_on_a_get=True)
def stop_chain(
    site: CurrentSite, caller: CurrentCaller, chain: ChainId, reason: str | None = None
) -> Entity:
    chains.stop(site, caller, find_chain(site, chain).name, reason)
    return _chain(site, chain)


@routes.post("/chains/{chainId}/pause")
@open_to(Role.OPERATOR)
def pause_chain(
    site: CurrentSite, caller: CurrentCaller, chain: ChainId, reason: str | None = None
) -> Entity:
    chains.pause(site, caller, find_chain(site, chain).name, reason)
    return _chain(site, chain)


@routes.post("/chains/{chainId}/resume")
@open_to(Role.OPERATOR)
def resume_chain(
    site: CurrentSite, caller: CurrentCaller, chain: ChainId, reason: str | None = None
) -> Entity:
    chains.resume(site, caller, find_chain(site, chain).name, reason)
    return _chain(site, chain)


@routes.get("/sessions")
@open_to(Role.OPERATOR)
def list_sessions(site: CurrentSite, paging: Pageable, chain: OfChain = None) -> Page:
    name = _name_of(site, chain)
    found = list(listing.sessions_json(site.db, name, window=paging.window))
    return paging.of(found, listing.count_sessions(site.db, name))


@routes.get("/products")
@open_to(Role.OPERATOR)
def list_products(
    site: CurrentSite,
    paging: Pageable,
    state: Values = None,
    sip_state: Annotated[list[str] | None, Query(alias="sipState")] = None,
    name: Annotated[str | None, Query(alias="productName", description="A part of it.")] = None,
    session: str | None = None,
    chain: OfChain = None,
    nosession: bool = False,
    after: From = None,
) -> Page:
    selection = Selection(
        chain=_name_of(site, chain),
        session="" if nosession else session or None,
        states=_states(state, "a product state"),
        sip_states=_states(sip_state, "a SIP state"),
        after=seconds(after),
    )
    by_name, now = _all_chains(site), time.time()
    fields = {
        "id": TrackedProduct.id,
        "productName": TrackedProduct.name,
        "lastUpdate": TrackedProduct.changed_at,
        "sipState": TrackedProduct.sip_state,
        "state": TrackedProduct.state,
        "session": TrackedProduct.session,
        "error": TrackedProduct.error,
        "ipId": TrackedProduct.sip_id,
        "processingChain.label": TrackedProduct.chain,
    }
    where = selection.of_products() + listing.named_like(site.db, name)
    return paging.of_table(
        site.db,
        listing.products_query(),
        where,
        fields,
        lambda product: shapes.product(product, by_name, now),
    )


@routes.get("/products/{productId}")
@open_to(Role.OPERATOR)
def get_product(site: CurrentSite, product_id: Annotated[int, Path(alias="productId")]) -> Entity:
    product, by_name = find_product(site, product_id), _all_chains(site)
    files = [shapes.file(entry, by_name) for entry in listing.files_of(site.db, product)]
    details = {
        "sip": listing.sip_json(product),
        "acquisitionFiles": files,
        "activeAcquisitionFiles": [file for file in files if file["state"] == "ACQUIRED"],
    }
    return entity(shapes.product(product, by_name, time.time()) | details)


@routes.get("/acquisition-files")
@open_to(Role.OPERATOR)
def list_files(
    site: CurrentSite,
    paging: Pageable,
    path: Annotated[str | None, Query(alias="filePath", description="A part of it.")] = None,
    state: Values = None,
    product_id: Annotated[int | None, Query(alias="productId")] = None,
    chain: OfChain = None,
    after: From = None,
) -> Page:
    selection = Selection(
        chain=_name_of(site, chain),
        states=_states(state, "a file state"),
        after=seconds(after),
        product=None if product_id is None else find_product(site, product_id).name,
    )
    by_name = _all_chains(site)
    return paging.of_table(
        site.db,
        select(Entry),
        selection.of_files() + ([containing(site.db, Entry, "path", path)] if path else []),
        {
            "id": Entry.id,
            "filePath": Entry.path,
            "acqDate": Entry.seen_at,
            "state": Entry.state,
            "error": Entry.error,
            "product.productName": Entry.product,
        },
        lambda entry: shapes.file(entry, by_name),
    )


def _all_chains(site: Site) -> dict[str, Json]:
    """Returns every chain that the database knows, in REGARDS' shape, by name."""
    return {name: shapes.chain(site, state) for name, state in control.states(site.db).items()}


def _name_of(site: Site, chain: str | None) -> str | None:
    return find_chain(site, chain, configured=False).name if chain else None


def _states(values: list[str] | None, what: str) -> list[str]:
    """Returns the states that a query asks for, in upper case. `what` names their kind.

    REGARDS has states that we lack, so an unknown state is accepted and matches nothing. Raises
    BadInput only for one that looks like a misspelling of a state of ours.
    """
    parts = [as_line(part.strip().upper()) for value in values or () for part in value.split(",")]
    known = list(state_names.KINDS[what][0])
    for part in (it for it in parts if it not in known):
        if difflib.get_close_matches(part[:100], known, cutoff=0.85):
            state_names.checked([part], what)
    return list(filter(None, parts))
