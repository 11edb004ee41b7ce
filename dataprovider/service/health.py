"""Whether a chain is healthy, and the notices when that changes."""

import time
from collections import Counter
from collections.abc import Iterator
from functools import partial

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition import causes, control
from dataprovider.acquisition.coverage import gaps
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.receipts import ReceiptWriter
from dataprovider.acquisition.reports import status
from dataprovider.acquisition.states import SipState
from dataprovider.archive import notices
from dataprovider.archive.care import damage
from dataprovider.batches import Stop
from dataprovider.config.recipient import NoticeType
from dataprovider.formats.json import Json
from dataprovider.notices import courier, outbox
from dataprovider.service.site import Site

_LONGEST_SENDING = 30  # seconds that a command spends on notices before it ends
_TROUBLES = {
    "failed": "Failed products and files",
    "damaged": "AIPs with a damaged copy",
    "gaps": "Open gaps",
    "overdue": "Overdue products and files",
    "undecided": "Products that await a decision",
}


def troubles(site: Site, state: control.ChainState) -> Json:
    """The counts that make a chain unhealthy. An index holds just what each counts."""
    db, config, name = site.db, site.config, state.name
    chain = config.chains.get(name)
    found = status.troubles(db, name, chain) | {
        "damaged": _damaged(site)[name],
        "gaps": gaps.count_open(db, state) if chain and chain.expect else 0,
    }
    reasons = [f"{path}: {error}" for path, error in status.problems_of(state, chain)[:5]]
    reasons += [f"{text}: {found[key]:,}" for key, text in _TROUBLES.items() if found[key]]
    return found | {"healthy": not reasons, "unhealthyFor": reasons}


def _damaged(site: Site) -> Counter[str]:
    """AIPs with a damaged copy, by chain."""
    counts = Counter[str]()
    for owner, count in damage.counts_by_owner(site.db).items():
        counts[site.config.name_now(owner)] += count
    return counts


def is_at_work(site: Site, state: control.ChainState) -> bool:
    """Then what is missing, or has ceased to fail, may be so only for the moment."""
    under_way = select(products.c.id).where(
        products.c.chain == state.name, products.c.error.is_(None)
    )
    is_due = (products.c.sip_state == SipState.SCHEDULED, products.c.due <= time.time())
    is_sent = (products.c.sip_state == SipState.SUBMITTED,)
    has_work = any(site.db.scalar(under_way.where(*it).limit(1)) for it in (is_due, is_sent))
    return has_work or bool(state.requested) or control.is_running(site.db, state)


def review(site: Site, name: str) -> None:
    db, config = site.db, site.config
    gaps.review(db, config, name)
    if not config.notify:
        return
    state = control.states(db)[name]
    found = troubles(site, state)
    if found["healthy"] == state.is_unhealthy:
        with control.changing(db, name) as state:
            if found["healthy"] == state.is_unhealthy:  # else another process has just told of it
                state.is_unhealthy = not found["healthy"]
                kind = (
                    NoticeType.CHAIN_RECOVERED if found["healthy"] else NoticeType.CHAIN_UNHEALTHY
                )
                data = {"chain": name, "reasons": found["unhealthyFor"]}
                outbox.tell(control.connection_of(state), config, kind, name, [data])
    courier.end_causes(db, config, name, lambda: _lasting_causes(site, name, found))


def _lasting_causes(site: Site, name: str, found: Json) -> set[str] | None:
    if found["failed"] > status.MOST_GROUPED:
        return None
    lasting = {cause.key for cause in status.causes(site.db, name)}
    lasting |= {
        causes.key_of(error, path) for path, error in control.states(site.db)[name].scan_problems
    }
    storages = site.db.rows(select(damage.damages.c.storage).distinct()) if found["damaged"] else []
    return (
        lasting
        | {notices.cause_in(it) for (it,) in storages}
        | ({causes.OVERDUE} if found["overdue"] else set())
    )


def review_gaps(site: Site) -> None:
    """For a command that shows them."""
    for name, state in control.states(site.db).items():
        if (
            name in site.config.chains
            and site.config.chain(name).expect
            and not is_at_work(site, state)
        ):
            gaps.review(site.db, site.config, name)


def wind_up(site: Site, stop: Stop) -> None:
    """For a command: reviews the chains that are at rest, and sends what notices it can."""
    for name, state in control.states(site.db).items():
        is_watched = name in site.config.chains and (
            site.config.notify or site.config.chain(name).expect
        )
        if is_watched and not is_at_work(site, state):
            review(site, name)
    send_what_can_be_sent(site, stop)


def notify(recipient: str, site: Site, stop: Stop) -> int:
    if chain := outbox.chains_with_receipts(site.config).get(recipient):
        writer = ReceiptWriter(site.db, site.config, chain, stop)
        return courier.deliver_receipts(site.db, recipient, writer.write, stop)
    return courier.deliver(site.db, site.config, recipient, partial(_damaged, site), stop)


def send_what_can_be_sent(site: Site, stop: Stop) -> None:
    deadline = time.monotonic() + _LONGEST_SENDING

    def send(key: str) -> None:
        # Receipts are part of a run's work, so it goes on for as long as they can be written.
        while notify(key, site, stop) and (key in receipts or time.monotonic() < deadline):
            continue

    receipts = outbox.chains_with_receipts(site.config)
    courier.try_again_now(site.db, receipts)
    current = {it.key for it in site.config.notify} | receipts.keys()
    for key in courier.next_due(site.db, site.config).keys() - current:  # may hand its notices over
        send(key)
    waiting = courier.next_due(site.db, site.config).keys() & current
    batches.for_each(list(waiting), send, is_slow=lambda _: True)


class Reviews:
    """When a service looks at each chain. One that is never at rest is looked at all the same."""

    _EVERY, _AFTER_A_START, _AT_THE_LATEST = 2, 5, 600  # seconds

    def __init__(self) -> None:
        self._last: dict[str, float] = {}  # when each was reviewed, or first thought of
        self._not_before: dict[str, float] = {}
        self._began = time.time()

    def due(self, site: Site) -> Iterator[tuple[str, float]]:
        watched = {
            name: it for name, it in site.config.chains.items() if it.expect or site.config.notify
        }
        for name, state in control.states(site.db).items() if watched else ():
            if chain := watched.get(name):
                due = (
                    0
                    if site.config.notify or not chain.expect
                    else gaps.next_review(state, chain.expect)
                )
                if due is not None:
                    yield name, max(due, self._not_before.get(name, 0))

    def take(self, name: str, site: Site, stop: Stop) -> int:
        began = time.time()
        is_overdue = began - self._last.setdefault(name, began) > self._AT_THE_LATEST
        state = control.states(site.db)[name]
        # What has waited in the folders while no service ran is not missing.
        is_starting = state.last_run is None or began - self._began < self._AFTER_A_START
        if is_overdue or not (is_starting or is_at_work(site, state)):
            review(site, name)
            self._last[name] = began
        self._not_before[name] = time.time() + max(self._EVERY, 20 * (time.time() - began))
        return 1
