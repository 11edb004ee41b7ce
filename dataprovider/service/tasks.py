"""Lists the work that is waiting in the database, as tasks that any process may run.

Each `of_...` function yields the tasks of one part of the system, including those that are not due
yet. The functions at the end of the file are the tasks' jobs.
"""

import time
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from dataprovider.acquisition import steps
from dataprovider.acquisition.products import overdue
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission import backlog, unanswered
from dataprovider.archive import write_back
from dataprovider.archive.deletion import queue, remove
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import Queue, Topic
from dataprovider.ingest import intake, recovery, retries, unfinished
from dataprovider.ingest.worker import Parsed
from dataprovider.notices import delivery
from dataprovider.plugins.step import Step
from dataprovider.service import activity, expiry
from dataprovider.service.broker import BrokerThreads
from dataprovider.service.health import Reviews, notify
from dataprovider.service.site import Site

_TURN = 1  # A worker waits this many seconds for another to finish with the same queue.


class Where(Enum):
    """Says which process runs a task's job."""

    HERE = auto()  # The job runs in the process that found the task.
    ANYWHERE = auto()  # It runs in a worker, unless a command has only a little to do.
    IN_A_WORKER = auto()  # It always runs in a worker, as it calls code that we do not control.


class Task(NamedTuple):
    """One kind of waiting work, for one chain or session owner."""

    name: str  # It is shown in logs, and tells tasks apart. No policy depends on it.
    owner: str | None  # This is the chain or session owner whose work it is.
    # The job does one batch and returns its size, which is 0 if another worker has the work.
    job: Callable[[Site, Stop], int]
    due: float = 0
    where: Where = Where.ANYWHERE
    is_shared: bool = False  # Several workers can do it at once.
    # A source must not be removed while a one-off run is still scanning the same chain.
    runs_during_a_scan: bool = True
    # A command does not repeat what failed while it ran, or it might never end.
    is_a_retry: bool = False
    # Any client can name a new session owner, so most kinds of task get only so many threads.
    has_a_thread_limit: bool = True
    # A service that ends in the middle of such a task hands its chain to another service.
    is_part_of_a_run: bool = False
    ends_when_stopped: bool = False  # The service interrupts it when its chain is stopped.
    is_routine: bool = False  # It recurs on an idle site too, so it is no sign of activity.

    def take(self, site: Site, stop: Stop) -> int:
        """Does one batch, in a worker unless `where` is HERE. Returns the batch's size."""
        if self.where == Where.HERE:
            return self.job(site, stop)
        return site.workers.run(self.job, self.name, self.owner, stop)


def of_products(site: Site, link: BrokerThreads | None, may_ingest: bool) -> Iterator[Task]:
    """Yields the tasks of the chains' products. `may_ingest` is whether this process does."""
    goes_on = may_ingest and site.config.ingest.embedded and not site.config.broker
    for (name, state), due in backlog.next_due(site.db).items():
        if (chain := site.config.chains.get(name)) is None or chain.fault:
            continue
        if state == SipState.SCHEDULED:
            where, shares = _needs_of(site, chain.sip)
            if goes_on and site.config.ingest.has_risky_steps:
                where = Where.IN_A_WORKER
            yield Task(
                "generate",
                name,
                partial(_generate, name, shares, goes_on),
                due,
                where,
                is_shared=True,
                is_part_of_a_run=True,
                ends_when_stopped=True,
            )
        elif state == SipState.INGESTED:
            # Before a source is removed, other chains' scan plugins are asked if they want it.
            scans = [
                kind.scan for other in site.config.chains.values() for kind in other.files.values()
            ]
            where, shares = _needs_of(site, chain.post_process + scans)
            yield Task(
                "post-process",
                name,
                partial(_post_process, name, shares),
                due,
                where,
                is_shared=True,
                runs_during_a_scan=False,
            )
        elif state == SipState.SUBMITTED:
            if due > time.time() or not _may_hear_soon(site, link):
                yield Task("chase", name, partial(_chase, name), due, Where.HERE)
        else:
            yield Task("flag", name, partial(_flag, name), due, Where.HERE)


def of_responses(site: Site) -> Iterator[Task]:
    """Yields the tasks that apply the ingest's responses to the products."""
    for waiting in site.mailbox.to_handle(Topic.RESPONSES):
        yield Task("hear", None, partial(_hear, waiting))


def of_new_requests(site: Site) -> Iterator[Task]:
    """Yields the tasks that only check new requests, and answer each with GRANTED or DENIED.

    They run in this process, so that clients are answered however busy the workers are.
    """
    where = Where.IN_A_WORKER if site.config.ingest.has_risky_steps else Where.HERE
    for waiting in site.mailbox.to_handle(Topic.REQUESTS):
        yield Task("answer", waiting.lane, partial(_only_answer, waiting), where=where)


def of_ingest(site: Site) -> Iterator[Task]:
    """Yields the tasks that answer new requests and store the granted ones.

    A chain's requests are answered by the task that stores them, and so in a worker.
    """
    if not site.config.ingest.embedded:
        return
    chains_with_news = []
    for task in of_new_requests(site):
        if task.owner and site.config.is_a_chain(task.owner):
            chains_with_news.append(task.owner)
        else:
            yield task
    is_risky = site.config.ingest.has_risky_steps
    for owner in dict.fromkeys([*chains_with_news, *site.ingest.owners()]):
        has_unread_images = not site.config.is_a_chain(owner)
        where = Where.IN_A_WORKER if is_risky or has_unread_images else Where.ANYWHERE
        is_shared = owner in chains_with_news or site.ingest.has_unclaimed(owner)
        yield Task("store", owner, partial(_ingest, owner), where=where, is_shared=is_shared)


def of_chores(site: Site) -> Iterator[Task]:
    """Yields the ingest's rarer tasks: retries, removals, recovery, purges and write-back."""
    if not site.config.ingest.embedded:
        return
    with site.db.read() as connection:
        retry = retries.DUE.earliest(connection)
        removal = queue.REMOVALS_DUE.earliest(connection)
        recover = unfinished.DUE.earliest(connection)
        purge = queue.PURGES_DUE.earliest(connection)
    if retry is not None:
        yield Task("retry", None, _retry, retry, Where.HERE, is_a_retry=True)
    if removal is not None:
        yield Task("remove", None, _remove, removal)
    if recover is not None:
        yield Task("recover", None, _recover, recover)
    if purge is not None:
        yield Task("purge", None, _purge, purge, Where.HERE)
    for name, due in write_back.next_due(site.db, site.storages.names).items():
        yield Task(f"write to {name}", None, partial(_write, name), due)


def of_retention(site: Site) -> Iterator[Task]:
    if site.config.ingest.embedded and (due := expiry.next_due(site)) is not None:
        yield Task("expire", None, expiry.apply_the_confirmed, due, Where.HERE, is_routine=True)


def of_audits(site: Site) -> Iterator[Task]:
    """Yields the audit of each storage that has one.

    An audit waits while the ingest has work. An audit that is behind its schedule goes on all the
    same, but with a single worker.
    """
    if not site.config.ingest.embedded:
        return
    for name, audit in site.audits.items():
        if found := audit.next_due():
            due, is_behind = found
            if not (is_busy := due <= time.time() and bool(site.ingest.owners())) or is_behind:
                yield Task(f"audit {name}", None, partial(_audit, name), due, is_shared=not is_busy)


def of_reviews(site: Site, reviews: Reviews) -> Iterator[Task]:
    for name, due in reviews.due(site):
        yield Task("review", name, partial(reviews.take, name), due, Where.HERE, is_routine=True)


def of_notices(site: Site) -> Iterator[Task]:
    for key, due in delivery.next_due(site.db, site.config).items():
        yield Task(f"notify {key}", None, partial(notify, key), due, Where.HERE)


def of_activity(site: Site) -> Iterator[Task]:
    with site.db.read() as connection:
        due = activity.LOGGING_DUE.earliest(connection)
    if due is not None:
        yield Task("log", None, _log, due, Where.HERE)


def _may_hear_soon(site: Site, link: BrokerThreads | None) -> bool:
    """Returns whether responses are waiting to be read, as they may be after some downtime.

    No request should be flagged as unanswered until they have been read.
    """
    return bool((link and link.is_catching_up) or site.mailbox.to_handle(Topic.RESPONSES))


def _needs_of(site: Site, steps: list[Step]) -> tuple[Where, int]:
    """Returns where to run these plugins, and into how many shares to split the last products.

    Code that we do not control may be slow, so even a few products are spread over all the workers.
    """
    is_risky = any(step.is_risky for step in steps)
    return (Where.IN_A_WORKER, site.workers.size) if is_risky else (Where.ANYWHERE, 1)


def _generate(chain: str, shares: int, goes_on: bool, site: Site, stop: Stop) -> int:
    """Generates one batch of SIPs. With `goes_on`, it then takes them through the ingest."""
    count = steps.generate_waiting_sips(site.backlog, chain, shares, stop)
    if count and goes_on:
        _ingest(chain, site, stop)
    return count


def _post_process(chain: str, shares: int, site: Site, stop: Stop) -> int:
    return steps.post_process(site.backlog, chain, shares, stop)


def _flag(chain: str, site: Site, stop: Stop) -> int:
    return overdue.flag_overdue(site.db, site.config, chain)


def _chase(chain: str, site: Site, stop: Stop) -> int:
    return unanswered.flag_overdue(site, chain)


def _hear(waiting: Queue, site: Site, stop: Stop) -> int:
    return steps.hear(site.mailbox, site, waiting)


def _answer(waiting: Queue, site: Site, most: int = 0, patience: float = 0) -> intake.Answered:
    return intake.handle_next(site.mailbox, site.config, waiting, most, patience)


def _only_answer(waiting: Queue, site: Site, stop: Stop) -> int:
    return _answer(waiting, site).size


def _ingest(owner: str, site: Site, stop: Stop) -> int:
    """Takes one batch of an owner's requests as far as this process can, and returns its size.

    Each step is a commit of its own, as with a broker, and any other worker can take over after it.
    Going straight on only saves handing the batch back, and reading its messages a second time.
    """
    # Requests that are granted already come first, so that they do not pile up. That includes the
    # claimed ones, whose worker may have died.
    count = _store(owner, site, stop) if owner in site.ingest.owners() else 0
    for waiting in site.mailbox.to_handle(Topic.REQUESTS):
        if waiting.lane == owner and not count:
            answered = _answer(waiting, site, site.ingest.batch_size(owner), _TURN)
            if count := answered.size:
                _store(owner, site, stop, answered.documents)
    if count and not site.config.broker:
        for waiting in site.mailbox.to_handle(Topic.RESPONSES):
            _hear(waiting, site, stop)
    return count


def _store(owner: str, site: Site, stop: Stop, parsed: Parsed | None = None) -> int:
    return site.ingest.store_next(owner, stop, parsed)


def _retry(site: Site, stop: Stop) -> int:
    return retries.grant_due(site.db, time.time())


def _remove(site: Site, stop: Stop) -> int:
    return remove.remove_due(site.ownership, site.evidence, stop)


def _recover(site: Site, stop: Stop) -> int:
    return recovery.recover_due(site.ownership, stop)


def _purge(site: Site, stop: Stop) -> int:
    return queue.purge_due(site.db)


def _log(site: Site, stop: Stop) -> int:
    return activity.log_the_due(site.db)


def _write(storage: str, site: Site, stop: Stop) -> int:
    return write_back.write_next(site.ownership, storage, stop)


def _audit(storage: str, site: Site, stop: Stop) -> int:
    return site.audits[storage].take_next(stop, must_yield=lambda: bool(site.ingest.owners()))
