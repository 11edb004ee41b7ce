"""How the whole site stands, for `status`, the dashboard and the metrics."""

import time
from collections.abc import Callable
from functools import partial

from dataprovider.acquisition import control
from dataprovider.acquisition.reports import status
from dataprovider.archive import removal
from dataprovider.bus.mailbox import Topic
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import request_handling
from dataprovider.service import live_services
from dataprovider.service.broker_news import BrokerNews
from dataprovider.service.roles import Role
from dataprovider.service.site import Site
from dataprovider.service.workers import incidents


def of_chain(site: Site, state: control.ChainState, counts: Json | None = None) -> Json:
    is_served = bool(state.requested and live_services.alive(site.db, Role.ACQUISITION))
    found = status.chain_status(site.db, site.config, state, now := time.time(), is_served, counts)
    calls = [it for it in incidents.long_calls(site.db, now) if it["chain"] == state.name]
    return found | {"longCalls": calls}


def of_chains(
    site: Site, status_of: Callable[[control.ChainState], Json] | None = None
) -> list[Json]:
    """The configured chains in their order, then removed ones that left something behind."""
    status_of = status_of or partial(of_chain, site)
    states = control.states(site.db)
    names = dict.fromkeys([*site.config.chains, *states])
    found = (status_of(states[name]) for name in names)
    return [it for it in found if it["configured"] or it["states"] or it["failed"]]


def of_site(site: Site, request_counts: dict[str, int] | None = None) -> Json:
    services = live_services.alive(site.db)
    found: Json = {
        "serviceAlive": bool(services),
        "services": services,
        "requests": request_counts or request_handling.count_by_state(site.db),
        "outbox": site.mailbox.count(Topic.REQUESTS),
        "deadLetters": site.mailbox.count(Topic.DEAD),
        "brokerError": None,
        "storageError": None,
        "allLongCalls": incidents.long_calls(site.db, time.time()),
    }
    found["removalsHeldUp"], found["removalError"] = removal.held_up(site.db)
    try:
        site.custody.require_current()
    except Unavailable as behind:
        found["storageError"] = str(behind)
    return found


def with_the_broker(whole: Json, news: BrokerNews) -> Json:
    return whole | {
        "deadLetters": whole["deadLetters"] + news.dead_letters,
        "brokerError": news.error,
    }
