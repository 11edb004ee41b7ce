"""How the whole site stands, for `status`, the dashboard and the metrics."""

import time
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

from dataprovider.acquisition import control
from dataprovider.acquisition.reports import status
from dataprovider.archive.care import status as storage_status
from dataprovider.archive.deletion import queue
from dataprovider.bus.mailbox import Topic
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import request_handling
from dataprovider.notices import outbox
from dataprovider.service import health, live_services
from dataprovider.service.broker_news import BrokerNews
from dataprovider.service.roles import Role
from dataprovider.service.site import Site
from dataprovider.service.workers import incidents

Keep = Callable[[Hashable, Callable[[], Any]], Any]


class Counting:
    """The counts that take time in a large archive. `keep` may give one that was made earlier."""

    def __init__(self, site: Site, keep: Keep = lambda _, count: count()) -> None:
        self._site, self._keep = site, keep

    def of_chain(self, name: str) -> Json:
        site = self._site
        counts: Json = self._keep(("counts", name), partial(status.chain_counts, site.db, name))
        return counts

    def of_troubles(self, state: control.ChainState) -> Json:
        return dict(
            self._keep(("troubles", state.name), partial(health.troubles, self._site, state))
        )

    @cached_property
    def of_requests(self) -> dict[str, int]:
        return dict(self._keep("requests", partial(request_handling.count_by_state, self._site.db)))

    @cached_property
    def of_archive(self) -> Json:
        site = self._site
        if not site.config.ingest.embedded:
            return {"totals": {}, "lacking": {}}
        return dict(self._keep("archive", partial(storage_status.counts, site.db, site.config)))


def of_chain(site: Site, state: control.ChainState, counting: Counting) -> Json:
    name, now = state.name, time.time()
    is_served = bool(state.requested and live_services.alive(site.db, Role.ACQUISITION))
    found = status.chain_status(
        site.db, site.config, state, now, is_served, counting.of_chain(name)
    )
    return found | {
        "longCalls": [it for it in incidents.long_calls(site.db, now) if it["chain"] == name],
        **counting.of_troubles(state),
        "lackingCopies": counting.of_archive["lacking"].get(name, {}),
    }


def of_chains(site: Site, counting: Counting) -> list[Json]:
    """The configured chains in their order, then removed ones that left something behind."""
    states = control.states(site.db)
    names = dict.fromkeys([*site.config.chains, *states])
    found = (of_chain(site, states[name], counting) for name in names)
    return [it for it in found if it["configured"] or it["states"] or it["failed"]]


def of_site(site: Site, counting: Counting) -> Json:
    services = live_services.alive(site.db)
    found: Json = {
        "serviceAlive": bool(services),
        "services": services,
        "requests": counting.of_requests,
        "outbox": site.mailbox.count(Topic.REQUESTS),
        "deadLetters": site.mailbox.count(Topic.DEAD),
        "brokerError": None,
        "storageError": None,
        "allLongCalls": incidents.long_calls(site.db, time.time()),
        "storages": of_storages(site, counting),
        "notices": outbox.standing(site.db, site.config),
        **storage_status.kept(site.db),
    }
    found["removalsHeldUp"], found["removalError"] = queue.held_up(site.db)
    try:
        site.custody.require_current()
    except Unavailable as behind:
        found["storageError"] = str(behind)
    return found


def of_storages(site: Site, counting: Counting) -> list[Json]:
    if not site.config.ingest.embedded:
        return []
    return storage_status.of_storages(site.db, site.config, counting.of_archive["totals"])


def with_the_broker(whole: Json, news: BrokerNews) -> Json:
    return whole | {
        "deadLetters": whole["deadLetters"] + news.dead_letters,
        "brokerError": news.error,
    }
