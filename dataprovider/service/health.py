"""Works out whether each chain is healthy, and sends notices when that changes.

To "review" a chain is to bring its gaps up to date and to check its health. A "cause" is a reason
for failure that several files or products may share.
"""

import time
from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from functools import partial

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition import causes, control
from dataprovider.acquisition.coverage import gaps
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.reports import status
from dataprovider.acquisition.states import SipState
from dataprovider.archive import notices
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue.tables import damages
from dataprovider.batches import Stop
from dataprovider.config.recipient import NoticeType
from dataprovider.formats.json import Json
from dataprovider.notices import delivery, outbox
from dataprovider.service import registry
from dataprovider.service.registry import Role
from dataprovider.service.site import Site
from dataprovider.workers import incidents

_LONGEST_SENDING = 30  # A command spends up to this many seconds on notices before it ends.
_LATEST_TICK = 60  # A service that has missed a tick by this many seconds is not at work.


class Health(StrEnum):
    """The word for a chain's health. If several are true, the first counts."""

    REMOVED = "No longer in chains.yaml"
    CANNOT_SCAN = "Cannot scan"
    DAMAGED = "Has damaged copies"
    FAILED = "Needs attention"
    GAPS = "Has gaps"
    UNDECIDED = "Awaits a decision"
    STOPPED = "Stopped"
    OVERDUE = "Overdue"
    # These are no trouble of the chain's, but nobody can say that all is well.
    UNSERVED = "No service"
    SLOW = "A plugin is slow"
    NOT_RUN = "Not run yet"
    HEALTHY = "Healthy"


# For each count of `troubles`, this has the health that it means, and what it counts.
_TROUBLES = {
    "failed": (Health.FAILED, "Failed products and files"),
    "damaged": (Health.DAMAGED, "AIPs with a damaged copy"),
    "gaps": (Health.GAPS, "Open gaps"),
    "overdue": (Health.OVERDUE, "Overdue products and files"),
    "undecided": (Health.UNDECIDED, "Products that await a decision"),
}


def troubles(site: Site, state: control.ChainState) -> Json:
    """Returns the counts that make a chain unhealthy.

    Counting is cheap, because each count has an index that holds only the rows to be counted.
    """
    chain = site.config.chains.get(state.name)
    return status.troubles(site.db, state.name, chain) | {
        "damaged": _damaged(site)[state.name],
        "gaps": gaps.count_open(site.db, state) if chain and chain.expect else 0,
    }


def judged(site: Site, state: control.ChainState, counts: Json) -> Json:
    """Returns a chain's health, given its `troubles`, for pages, `status`, metrics and notices."""
    chain, now = site.config.chains.get(state.name), time.time()
    problems = status.problems_of(state, chain)[:5]
    reasons = [(Health.CANNOT_SCAN, f"{path}: {error}") for path, error in problems]
    reasons += [
        (word, f"{text}: {counts[key]:,}") for key, (word, text) in _TROUBLES.items() if counts[key]
    ]
    is_cut_short = state.scanning or counts["interrupted"]
    if has_work_left := bool(is_cut_short and state.stopped):
        reasons.append((Health.STOPPED, "A run was stopped, and has left work for the next"))
    slow_calls, services = long_calls(site, state), registry.alive(site.db)
    is_automatic = bool(chain and chain.active and (chain.schedule or chain.watch))
    # A frozen service still holds its lock, so only its missed ticks show it.
    is_late = bool(is_automatic and chain and chain.schedule) and (
        (state.next_tick or now) < now - _LATEST_TICK
    )
    is_served = not is_late and any(Role.ACQUISITION in it["roles"] for it in services)
    is_running = control.is_running(site.db, state)
    is_true = {
        Health.REMOVED: chain is None,
        Health.STOPPED: state.scanning and not (is_running or is_served),  # Its run was killed.
        # A site that is run by commands alone needs no service.
        Health.UNSERVED: not (is_served or is_running) and (is_automatic or bool(services)),
        Health.SLOW: bool(slow_calls),
        Health.NOT_RUN: state.last_run is None,
        Health.HEALTHY: True,
    } | {word: True for word, _ in reasons}
    return counts | {
        "health": next(word for word in Health if is_true.get(word)),
        "healthy": not reasons,
        "unhealthyFor": [reason for _, reason in reasons],
        "workLeft": has_work_left or bool(is_true[Health.STOPPED]),
        "served": is_served,
        "longCalls": slow_calls,
    }


def long_calls(site: Site, state: control.ChainState) -> list[Json]:
    return [it for it in incidents.long_calls(site.db, time.time()) if it["chain"] == state.name]


def _damaged(site: Site) -> Counter[str]:
    """Returns, for each chain, how many of its AIPs have a damaged copy."""
    counts = Counter[str]()
    for owner, count in damage.counts_by_owner(site.db).items():
        counts[site.config.name_now(owner)] += count
    return counts


def is_at_work(site: Site, state: control.ChainState) -> bool:
    """Returns whether the chain is running, is about to run, or has products under way.

    Such a chain should not be reviewed yet. A missing product may be about to arrive, and a failure
    may have gone only because it is being retried.
    """
    under_way = select(products.c.id).where(
        products.c.chain == state.name, products.c.error.is_(None)
    )
    is_due = (products.c.sip_state == SipState.SCHEDULED, products.c.due <= time.time())
    is_sent = (products.c.sip_state == SipState.SUBMITTED,)
    has_work = any(
        site.db.scalar(under_way.where(*conditions).limit(1)) for conditions in (is_due, is_sent)
    )
    return has_work or bool(state.requested) or control.is_running(site.db, state)


def review(site: Site, name: str) -> None:
    """Updates the chain's gaps, and queues notices if its health changed or a cause ended."""
    db, config = site.db, site.config
    gaps.review(db, config, name)
    if not config.notify:
        return
    state = control.states(db)[name]
    found = judged(site, state, troubles(site, state))
    if found["healthy"] == state.is_unhealthy:
        with control.changing(db, name) as state:
            # Check again under the lock, since another process may just have queued the notice.
            if found["healthy"] == state.is_unhealthy:
                state.is_unhealthy = not found["healthy"]
                kind = (
                    NoticeType.CHAIN_RECOVERED if found["healthy"] else NoticeType.CHAIN_UNHEALTHY
                )
                data = {"chain": name, "reasons": found["unhealthyFor"]}
                outbox.tell(control.connection_of(state), config, kind, name, [data])
    delivery.end_causes(db, config, name, lambda: _lasting_causes(site, name, found))


def _lasting_causes(site: Site, name: str, found: Json) -> set[str] | None:
    """Returns the keys of the chain's current causes, or None if there are too many failures."""
    if found["failed"] > status.MOST_GROUPED:
        return None
    lasting = {cause.key for cause in status.causes(site.db, name)}
    lasting |= {
        causes.key_of(error, path) for path, error in control.states(site.db)[name].scan_problems
    }
    storages = site.db.rows(select(damages.c.storage).distinct()) if found["damaged"] else []
    return (
        lasting
        | {notices.cause_in(storage) for (storage,) in storages}
        | ({causes.OVERDUE} if found["overdue"] else set())
    )


def review_gaps(site: Site) -> None:
    """Updates the gaps of the chains that are not at work, for a command that shows gaps."""
    for name, state in control.states(site.db).items():
        if (
            name in site.config.chains
            and site.config.chain(name).expect
            and not is_at_work(site, state)
        ):
            gaps.review(site.db, site.config, name)


def wind_up(site: Site, stop: Stop) -> None:
    """Ends a command: reviews the chains that are not at work, and sends the waiting notices."""
    for name, state in control.states(site.db).items():
        is_watched = name in site.config.chains and (
            site.config.notify or site.config.chain(name).expect
        )
        if is_watched and not is_at_work(site, state):
            review(site, name)
    send_what_can_be_sent(site, stop)


def notify(recipient: str, site: Site, stop: Stop) -> int:
    """Sends one batch of notices, or writes one of receipts. Returns how many it dealt with."""
    if chain := outbox.chains_with_receipts(site.config).get(recipient):
        from dataprovider.acquisition.receipts import ReceiptWriter

        writer = ReceiptWriter(site.db, site.config, chain, stop)
        return delivery.deliver_receipts(site.db, recipient, writer.write, stop)
    return delivery.deliver(site.db, site.config, recipient, partial(_damaged, site), stop)


def send_what_can_be_sent(site: Site, stop: Stop) -> None:
    deadline = time.monotonic() + _LONGEST_SENDING

    def send(key: str) -> None:
        # Receipts are part of a run's work, so the deadline does not apply to them.
        while notify(key, site, stop) and (key in receipts or time.monotonic() < deadline):
            continue

    receipts = outbox.chains_with_receipts(site.config)
    delivery.try_again_now(site.db, receipts)
    current = {recipient.key for recipient in site.config.notify} | receipts.keys()
    # A recipient that has left chains.yaml goes first, as it may hand its notices to a current one.
    for key in delivery.next_due(site.db, site.config).keys() - current:
        send(key)
    waiting = delivery.next_due(site.db, site.config).keys() & current
    batches.for_each(list(waiting), send, is_slow=lambda _: True)


class Reviews:
    """Decides when a service reviews each chain.

    A review waits until the chain is not at work. A chain that is always at work is still reviewed,
    every `_AT_THE_LATEST` seconds.
    """

    _EVERY, _AFTER_A_START, _AT_THE_LATEST = 2, 5, 600  # seconds

    def __init__(self) -> None:
        # This holds when each chain was last reviewed or, before that, when it was first
        # considered.
        self._last: dict[str, float] = {}
        self._not_before: dict[str, float] = {}
        self._began = time.time()

    def due(self, site: Site) -> Iterator[tuple[str, float]]:
        """Yields the name of each chain that needs a review, and the time when that is due."""
        watched = {
            name: chain
            for name, chain in site.config.chains.items()
            if chain.expect or site.config.notify
        }
        if not watched:
            return
        for name, state in control.states(site.db).items():
            if chain := watched.get(name):
                due = (
                    0
                    if site.config.notify or not chain.expect
                    else gaps.next_review(state, chain.expect)
                )
                if due is not None:
                    yield name, max(due, self._not_before.get(name, 0))

    def take(self, name: str, site: Site, stop: Stop) -> int:
        """Reviews the chain unless that must wait. It is a task's job, and always returns 1."""
        began = time.time()
        is_overdue = began - self._last.setdefault(name, began) > self._AT_THE_LATEST
        state = control.states(site.db)[name]
        # Give the first scan time. Files that arrived while no service ran are not missing.
        is_starting = state.last_run is None or began - self._began < self._AFTER_A_START
        if is_overdue or not (is_starting or is_at_work(site, state)):
            review(site, name)
            self._last[name] = began
        self._not_before[name] = time.time() + max(self._EVERY, 20 * (time.time() - began))
        return 1
