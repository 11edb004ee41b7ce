"""`explain`: says what has become of a product or a file, and what to do next.

Explaining may call a chain's plugins, so it runs in a worker if any of them may crash or hang.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from sqlmodel import col, select

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import explain, listing, lookup
from dataprovider.acquisition.reports.unknown_files import NOTHING, RUN
from dataprovider.acquisition.states import SipState
from dataprovider.archive.care import damage
from dataprovider.batches import Stop
from dataprovider.db import queries
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import as_text, first_few
from dataprovider.oais import urn
from dataprovider.service import registry
from dataprovider.service.registry import Role
from dataprovider.service.site import Site
from dataprovider.workers import incidents

T = TypeVar("T")


def explanations(site: Site, subject: str, with_traceback: bool, stop: Stop) -> list[Json]:
    """Returns an explanation of each product or file that the subject names.

    Raises NotFound if it names none, and is not the provider id of a request either.
    """
    job = partial(_explanations, subject)
    if any(step.is_risky for chain in site.config.chains.values() for step in chain.steps):
        site.start_workers()
        found = site.workers.run(job, "explain", None, stop)
    else:
        found = job(site, stop)
    found = found or _of_a_client(site, as_text(subject))
    if not found:
        near = lookup.near_matches(site.db, subject)
        advice = f"Did you mean {' or '.join(near)}?" if near else "See `dataprovider products`."
        raise NotFound(f'"{subject}" is neither a product nor a file. {advice}')
    for item in found:
        _add_what_holds_it_up(site, item)
        _add_its_damage(site, item)
    if with_traceback:
        for item in found:
            paths = (part["path"] for part in (item, *item.get("files", ())) if "path" in part)
            subjects = [*paths, *filter(None, (item.get("name"), item.get("product")))]
            has_failed = item.get("error") or item.get("productError") or " failed: " in item["why"]
            item["traceback"] = incidents.traceback_of(site.db, subjects) if has_failed else None
    return found


def of_product(site: Site, product: TrackedProduct) -> Json:
    item = explain.of_product(site.db, site.config, product, time.time())
    _add_what_holds_it_up(site, item)
    _add_its_damage(site, item)
    return item


def held_back(site: Site, product: TrackedProduct) -> list[Entry]:
    """Returns the files that a product lacks, and that have come but were not acquired."""
    if not product.missing:
        return []
    found = with_the_naming_plugins(site, product.chain, partial(_held_back, product.name))
    return site.db.find(select(Entry).where(col(Entry.id).in_(found)))


def _held_back(name: str, site: Site, stop: Stop) -> list[int | None]:
    product = listing.find_product(site.db, name)
    return (
        [entry.id for entry in lookup.held_back(site.db, site.config, product)] if product else []
    )


def with_the_naming_plugins(site: Site, name: str, job: Callable[[Site, Stop], T]) -> T:
    """Runs a job that names the chain's products: in a worker, if a plugin may crash or hang."""
    chain = site.config.chains.get(name)
    steps = [chain.product, *(kind.product for kind in chain.files.values())] if chain else []
    if any(step and step.is_risky for step in steps):
        return site.workers.run(job, "explain", None, Stop())
    return job(site, Stop())


def _of_a_client(site: Site, provider_id: str) -> list[Json]:
    """Explains the last request under a provider id that no product has.

    Such a request came from a client, and not from a chain. The list is empty if there is none.
    """
    chosen = request_handling.selecting(provider_id=provider_id)
    for request in queries.newest(site.db, Request, chosen, slice(0, 1)):
        outcome = " ".join(request.error_texts) or request.sip_id or ""
        why = f"{request.owner} sent it as request {request.request_id}. {outcome}"
        advice = (
            "Fix the cause, then `dataprovider retry`."
            if request.state == RequestState.ERROR
            else NOTHING
        )
        return [
            {
                "name": provider_id,
                "state": request.state,
                "sipId": request.sip_id,
                "why": why,
                "next": advice,
            }
        ]
    return []


def _add_what_holds_it_up(site: Site, item: Json) -> None:
    chain = site.config.chains.get(item.get("chain") or "")
    if chain and chain.fault and item.get("sipState") != SipState.INGESTED:
        item["why"] += f" Its chain cannot run. {as_text(chain.fault)}"
        item["next"] = "Put that right, then run or reload."
    if chain and item.get("sipState") == SipState.SUBMITTED and _is_idle(site, item["chain"]):
        item["why"] += " No run or service is at work on it."
        item["next"] = RUN
    if item.get("sipState") == SipState.INGESTION_FAILED:
        product = listing.find_product(site.db, item.get("name") or item["product"])
        own = request_handling.selecting([(product and product.request_id) or "none"])
        for due in filter(
            None, [request.retry_at for request in request_handling.find(site.db, *own)]
        ):
            item["next"] = f"Fix the cause. A service or a run tries again from {clock.iso(due)}."
    for call in incidents.long_calls(site.db, time.time()):
        if call["subject"] in (item.get("path"), item.get("name"), item.get("product")):
            item["why"] = f"{call['plugin']} has been at work on it since {call['started']}."
            item["next"] = f"Wait, or end the call with `dataprovider stop {call['chain']}`."


def _is_idle(site: Site, chain: str) -> bool:
    """Returns whether the ingest is embedded, and no service or run of the chain is running it."""
    return site.config.ingest.embedded and not (
        registry.alive(site.db, Role.INGEST) or control.is_running(site.db, site.chain_state(chain))
    )


def _add_its_damage(site: Site, item: Json) -> None:
    number = urn.parse(item.get("sipId") or "")
    if found := number and damage.of_version(site.db, *number):
        faults = [f"{as_text(copy.key)} is {copy.problem} in {copy.storage}" for copy in found]
        item["why"] += f" A stored copy is damaged: {first_few(faults)}."
        item["next"] = "Keep its sources, and run `dataprovider verify --repair`."


def _explanations(subject: str, site: Site, stop: Stop) -> list[Json]:
    return explain.explain(site.db, site.config, subject, time.time())
