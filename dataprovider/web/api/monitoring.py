"""The routes for load balancers and for Prometheus."""

from functools import partial

from fastapi import APIRouter, HTTPException, Request, Response
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.process_collector import ProcessCollector

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.config.users import Role
from dataprovider.errors import Unavailable
from dataprovider.service import downloads, status
from dataprovider.service.site import Site
from dataprovider.service.status import BrokerProbe
from dataprovider.web import counting
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite

routes = APIRouter(tags=["monitoring"])

_broker = BrokerProbe()
# The counters are made anew for each scrape, so the time of their making would mean nothing.
disable_created_metrics()  # type: ignore[no-untyped-call]

# These four tables map a key of the status to the name and the help text of its metric.
_BY_STATE = {
    "states": ("products", "Products by state."),
    "sipStates": ("sips", "Products by SIP state."),
    "fileStates": ("files", "Files by state."),
}
_OF_CHAIN = {
    "failed": ("failures", "Products and files with an error."),
    "overdue": ("overdue_products", "Products still ACQUIRING after overdue_after."),
    "overdueFiles": ("overdue_files", "Files that still wait for a companion after overdue_after."),
    "healthy": ("chain_healthy", "1 while nothing of the chain needs attention."),
    "gaps": ("open_gaps", "Stretches of expected periods with no product, and no reason."),
    "damaged": ("damaged_aips", "AIPs with a damaged copy."),
    "lacking": ("lacking_copies", "Copies that the chain asks for, and that its AIPs do not have."),
    "leftOut": ("left_out_files", "Files in the scan paths that no chain takes."),
    "undated": ("undated_products", "Products for which the chain's plugins found no time."),
    "running": ("chain_running", "1 while the chain is scanning."),
    "paused": ("chain_paused", "1 while the chain is paused."),
    "unreadable": ("scan_problems", "Paths that the last scan could not read."),
    "lastRunTime": ("last_run_timestamp_seconds", "When the last full run began."),
}
_OF_SITE = {
    "outbox": ("outbox_requests", "Requests that the ingest or the broker has not yet taken."),
    "deadLetters": ("dead_letters", "Unreadable messages."),
    "keptDeletedSize": ("kept_deleted_bytes", "Space held by versions that can be undeleted."),
}
_OF_STORAGE = {
    "aips": ("storage_aips", "AIPs that the storage holds."),
    "size": ("storage_bytes", "The size of their files."),
    "damaged": ("storage_damaged_files", "Damaged files and records."),
    "offline": ("storage_offline_aips", "AIPs in cold storage."),
    "checkedInPeriod": ("storage_checked_aips", "AIPs checked within the audit's period."),
    "auditBehind": ("storage_audit_behind", "1 while the audit does not keep up."),
    "trouble": (
        "storage_trouble",
        "1 while it cannot be read or audited, or has left chains.yaml.",
    ),
}


@routes.get("/health", openapi_extra={"security": []})
@open_to(Role.ANYBODY, is_always_open=True)
def health(site: CurrentSite) -> dict[str, str]:
    """200 while the database answers, else 503. It needs no token, and so tells nothing more."""
    try:
        control.states(site.db)
    except Unavailable:
        raise HTTPException(503, "The database does not answer.") from None
    return {"status": "ok"}


@routes.get("/metrics", response_class=Response)
@open_to(Role.OPERATOR, admits_the_read_token=True)
def metrics(site: CurrentSite, caller: CurrentCaller, request: Request) -> Response:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, namespace="dataprovider", registry=registry)

    news = _broker.news(site.config)
    counts = counting.of(site, counting.PATIENT)
    chains = status.of_chains(site, counts)
    whole = status.with_the_broker(status.of_site(site, counts), news)
    for chain in chains:
        chain["overdue"] -= chain["overdueFiles"]
        chain["lacking"] = sum(chain["lackingCopies"].values())
        chain["unreadable"] = len(chain["problems"])
        chain["lastRunTime"] = clock.parse_date(chain["lastRun"]) if chain["lastRun"] else 0
    for key, described in _BY_STATE.items():
        metric = gauge(*described, "chain", "state")
        for chain in chains:
            for state, count in chain[key].items():
                metric.labels(chain["chain"], state).set(count)
    for key, described in _OF_CHAIN.items():
        metric = gauge(*described, "chain")
        for chain in chains:
            metric.labels(chain["chain"]).set(chain[key])
    metric = gauge("chain_health", "1 for the word that the pages show.", "chain", "health")
    for chain in chains:
        metric.labels(chain["chain"], chain["health"]).set(1)
    storages = status.probed(site, whole["storages"])
    for storage in storages:
        storage["trouble"] = bool(storage["unavailable"] or storage["error"])
    for key, described in _OF_STORAGE.items():
        metric = gauge(*described, "storage")
        for storage in storages:
            value = storage[key]
            metric.labels(storage["storage"]).set(value if isinstance(value, int) else bool(value))
    metric = gauge("requests", "Ingest requests by state.", "state")
    for state, count in whole["requests"].items():
        metric.labels(state).set(count)
    for key, described in _OF_SITE.items():
        gauge(*described).set(whole[key])
    metric = gauge("retention_waits", "1 while the rule must be confirmed.", "collection")
    for rule in whole["retention"]:
        metric.labels(rule["collection"]).set(bool(rule["waits"]))
    for key, meaning in (
        ("waiting", "not yet delivered"),
        ("dropped", "given up in the last week"),
    ):
        gauge(f"notices_{key}", f"Notices that are {meaning}.").set(
            sum(recipient[key] for recipient in whole["notices"])
        )
    if site.config.broker:
        gauge("broker_up", "1 while the broker answers.").set(not news.error)
    meaning = "For how long a plugin call that is unusually long has lasted."
    metric = gauge("long_call_seconds", meaning, "chain", "plugin", "subject")
    if caller.is_staff:  # The labels name sources, which a reader must not see.
        for call in whole["allLongCalls"]:
            metric.labels(call["chain"] or "", call["plugin"], call["subject"]).set(call["seconds"])
    gauge("long_calls", "Plugin calls that are unusually long.").set(len(whole["allLongCalls"]))
    meaning = "Versions that are hidden, as their release date cannot be read."
    gauge("unreadable_release_dates", meaning).set(whole["unreadableReleaseDates"]["count"])
    request.app.state.downloads.save(site.db)
    _count_downloads(site, registry)
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


def _count_downloads(site: Site, registry: CollectorRegistry) -> None:
    def counter(name: str, meaning: str) -> Counter:
        return Counter(name, meaning, ["collection"], namespace="dataprovider", registry=registry)

    counts = counter("downloads", "Files and zips that any service of the site has served.")
    sizes = counter("downloaded_bytes", "The bytes that were asked for in downloads.")
    for name, count, size in [
        *((name, 0, 0) for name in site.config.collection_names),
        *counting.recent(site, "downloads", partial(downloads.totals, site.db), counting.PATIENT),
    ]:
        counts.labels(site.config.collection_now(name)).inc(count)
        sizes.labels(site.config.collection_now(name)).inc(size)
