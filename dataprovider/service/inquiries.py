"""`explain`, which may call a chain's plugins, and so is made by a worker."""

import time
from functools import partial

from dataprovider.acquisition.reports import explain
from dataprovider.acquisition.states import SipState
from dataprovider.batches import Stop
from dataprovider.formats.json import Json
from dataprovider.names import as_text
from dataprovider.service.site import Site
from dataprovider.service.workers import incidents


def explanations(site: Site, subject: str, with_traceback: bool, stop: Stop) -> list[Json]:
    job = partial(_explanations, subject)
    if any(step.is_risky for chain in site.config.chains.values() for step in chain.steps):
        site.start_workers()
        found = site.workers.run(job, "explain", None, stop)
    else:
        found = job(site, stop)
    for item in found:
        _add_what_holds_it_up(site, item)
    for item in found if with_traceback else ():
        paths = (it["path"] for it in (item, *item.get("files", ())) if "path" in it)
        subjects = [*paths, *filter(None, (item.get("name"), item.get("product")))]
        has_failed = item.get("error") or item.get("productError") or " failed: " in item["why"]
        item["traceback"] = incidents.traceback_of(site.db, subjects) if has_failed else None
    return found


def _add_what_holds_it_up(site: Site, item: Json) -> None:
    chain = site.config.chains.get(item.get("chain") or "")
    if chain and chain.fault and item.get("sipState") != SipState.INGESTED:
        item["why"] += f" Its chain cannot run. {as_text(chain.fault)}"
        item["next"] = "Fix the plugin file, then run or reload."
    for call in incidents.long_calls(site.db, time.time()):
        if call["subject"] in (item.get("path"), item.get("name"), item.get("product")):
            item["why"] = f"{call['plugin']} has been at work on it since {call['started']}."
            item["next"] = f"Wait, or end the call with `dataprovider stop {call['chain']}`."


def _explanations(subject: str, site: Site, stop: Stop) -> list[Json]:
    return explain.explain(site.db, site.config, subject, time.time())
