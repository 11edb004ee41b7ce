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
from dataprovider.service.site import Site


def of_chains(
    site: Site, status_of: Callable[[control.ChainState], Json] | None = None
) -> list[Json]:
    """The configured chains in their order, then removed ones that left something behind."""
    status_of = status_of or partial(status.chain_status, site.db, site.config, now=time.time())
    states = control.states(site.db)
    names = dict.fromkeys([*site.config.chains, *states])
    found = (status_of(states[name]) for name in names)
    return [it for it in found if it["configured"] or it["states"] or it["failed"]]


def of_site(site: Site, ask_broker: bool, request_counts: dict[str, int] | None = None) -> Json:
    services = live_services.alive(site.db)
    found: Json = {
        "serviceAlive": bool(services),
        "services": services,
        "requests": request_counts or request_handling.count_by_state(site.db),
        "outbox": site.mailbox.count(Topic.REQUESTS),
        "deadLetters": site.mailbox.count(Topic.DEAD),
        "brokerError": None,
        "storageError": None,
    }
    found["removalsHeldUp"], found["removalError"] = removal.held_up(site.db)
    try:
        site.custody.require_current()
    except Unavailable as behind:
        found["storageError"] = str(behind)
    if ask_broker and site.config.broker:
        from dataprovider.bus.amqp import Broker

        try:
            on_broker = Broker(site.config.broker, site.config.tenant).dead_letters()
            found["deadLetters"] = site.mailbox.count(Topic.DEAD) + on_broker
        except Unavailable as outage:
            found["brokerError"] = str(outage)
    return found
