"""The work that is waiting in the database, as steps that any process may take."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from dataprovider.acquisition import run
from dataprovider.acquisition.products import overdue
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission import backlog
from dataprovider.archive import removal
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import Topic
from dataprovider.ingest import intake, recovery, unsettled
from dataprovider.service.site import Site


class Role(StrEnum):
    ACQUISITION = "acquisition"
    INGEST = "ingest"
    WEB = "web"


class Task(NamedTuple):
    """`step` does one batch and returns its size, which is 0 if another worker has the work."""

    name: str
    owner: str | None  # the chain or session owner whose work it is
    step: Callable[[Stop], int]
    due: float = 0


def _brief(step: Callable[..., int], *arguments: object) -> Callable[[Stop], int]:
    """For a step that ends by itself within a moment."""
    return lambda _: step(*arguments)


def of_products(site: Site) -> Iterator[Task]:
    for (chain, state), due in backlog.next_due(site.db).items():
        if chain not in site.config.chains:
            continue
        if state == SipState.SCHEDULED:
            yield Task(
                "generate", chain, partial(run.generate_waiting_sips, site.backlog, chain), due
            )
        elif state == SipState.INGESTED:
            yield Task("post-process", chain, partial(run.post_process, site.backlog, chain), due)
        else:
            yield Task("flag", chain, _brief(overdue.flag_overdue, site.db, chain), due)


def of_responses(site: Site) -> Iterator[Task]:
    for waiting in site.mailbox.to_handle(Topic.RESPONSES):
        yield Task("hear", None, _brief(run.hear, site.mailbox, site.config, waiting))


def of_ingest(site: Site) -> Iterator[Task]:
    if not site.config.ingest.embedded:
        return
    for waiting in site.mailbox.to_handle(Topic.REQUESTS):
        step = _brief(intake.handle_next, site.mailbox, site.config, waiting)
        yield Task("answer", waiting.lane, step)
    for owner in site.worker.owners():
        yield Task("store", owner, partial(site.worker.store_next, owner))
    if (due := removal.next_due(site.db)) is not None:
        yield Task("sweep", None, partial(removal.sweep, site.custody, site.evidence), due)
    if (due := unsettled.next_due(site.db)) is not None:
        yield Task("settle", None, partial(recovery.settle_due, site.custody), due)
