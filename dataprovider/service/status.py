"""Gathers the state of the whole site, for `status`, the dashboard and the metrics."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple

from dataprovider.acquisition import control
from dataprovider.acquisition.reports import status
from dataprovider.archive import collections, retention
from dataprovider.archive.care import status as storage_status
from dataprovider.archive.deletion import queue
from dataprovider.bus.mailbox import Topic
from dataprovider.config.settings import Config
from dataprovider.errors import Problem, Unavailable
from dataprovider.formats.json import Json
from dataprovider.ingest import request_handling
from dataprovider.notices import outbox
from dataprovider.service import health, registry
from dataprovider.service.site import Site
from dataprovider.waiting import Probe
from dataprovider.workers import incidents

# A cache. It is given a key and a function that counts, and returns a new or an earlier count.
Keep = Callable[[Hashable, Callable[[], Any]], Any]

_UNKNOWN: Json = {"free": None, "unavailable": None}
HUNG_AFTER = 5  # A storage that is silent for this many seconds counts as unavailable.
_storage_probes: dict[str, Probe[Json | None]] = defaultdict(Probe)


class BrokerNews(NamedTuple):
    dead_letters: int = 0
    error: str | None = None


def ask_the_broker(config: Config) -> BrokerNews:
    if not config.broker:
        return BrokerNews()
    from dataprovider.bus.amqp import Broker

    try:
        return BrokerNews(Broker(config.broker, config.tenant).dead_letters())
    except Problem as outage:
        return BrokerNews(error=str(outage))


class BrokerProbe:
    """Gives the broker's state to a web route, which cannot wait for a broker that hangs."""

    def __init__(self) -> None:
        self._probe = Probe[BrokerNews]()

    def news(self, config: Config) -> BrokerNews:
        self._probe.ask(partial(ask_the_broker, config))
        news = self._probe.wait(patience=0.4)
        if news is None or self._probe.has_hung_for(3):
            return BrokerNews(error="The broker does not answer.")
        return news


class Counting:
    """Makes the counts that are slow in a large archive. `keep` may serve them from a cache."""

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
    judged = health.judged(site, state, counting.of_troubles(state))
    found = status.chain_status(
        site.db, site.config, state, now, judged["served"], counting.of_chain(name)
    )
    return found | judged | {"lackingCopies": counting.of_archive["lacking"].get(name, {})}


def of_chains(site: Site, counting: Counting) -> list[Json]:
    """Returns the status of each chain, starting with the configured ones in their order.

    A chain that has left the configuration is included only if it still has products or failures.
    """
    states = control.states(site.db)
    names = dict.fromkeys([*site.config.chains, *states])
    found = (of_chain(site, states[name], counting) for name in names)
    return [chain for chain in found if chain["configured"] or chain["states"] or chain["failed"]]


def of_site(site: Site, counting: Counting) -> Json:
    services = registry.alive(site.db)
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
        "unreadableReleaseDates": collections.with_unreadable_dates(site.db),
        "retention": retention.standing(site.db, site.config),
    }
    found["removalsHeldUp"], found["removalError"] = queue.held_up(site.db)
    try:
        site.ownership.require_current()
    except Unavailable as behind:
        found["storageError"] = str(behind)
    return found


def of_storages(site: Site, counting: Counting) -> list[Json]:
    if not site.config.ingest.embedded:
        return []
    return storage_status.of_storages(site.db, site.config, counting.of_archive["totals"])


def with_the_broker(whole: Json, news: BrokerNews) -> Json:
    """Returns the site's status with the broker's dead letters and error added."""
    return whole | {
        "deadLetters": whole["deadLetters"] + news.dead_letters,
        "brokerError": news.error,
    }


def probed(site: Site, storages: list[Json], patience: float = 0.1) -> list[Json]:
    """Adds to each storage's status its free space, and why it is unavailable if it is.

    A storage may hang. So this waits `patience` seconds for each, and then uses its last answer.
    """
    return [storage | _look_at(site, storage["storage"], patience) for storage in storages]


def _look_at(site: Site, name: str, patience: float) -> Json:
    if name not in site.config.storages:
        return _UNKNOWN
    probe = _storage_probes[name]

    def look() -> Json | None:
        try:
            return storage_status.look_at(site.storages, site.config, name)
        except Unavailable:  # The database is away, which says nothing of the storage.
            return probe.answer

    probe.ask(look)
    found = probe.wait(patience)
    if probe.has_hung_for(HUNG_AFTER):
        return _UNKNOWN | {"unavailable": f"{name} does not answer."}
    return found or _UNKNOWN
