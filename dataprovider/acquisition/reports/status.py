"""Reports a chain's status: its counts, its dates, and its errors grouped by cause."""

import itertools
import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

from sqlmodel import col, func, select

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Cause, Causes, Failure
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products import failed
from dataprovider.acquisition.products.product import TrackedProduct, kept_for_others
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.acquisition.run import MOST_NAMED
from dataprovider.acquisition.scan import since
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats.json import Json
from dataprovider.names import as_text

MOST_GROUPED = 2000


def chain_counts(db: Database, name: str) -> Json:
    """Returns the numbers of the chain's products and files in each state.

    Each count reads a whole index, and so takes time in a large archive.
    """
    states, sip_states = listing.count_states(db, Selection(name))
    of_files = select(col(Entry.state), func.count()).where(col(Entry.chain) == name)
    file_states = {key: count for key, count in db.rows(of_files.group_by(col(Entry.state)))}
    return {
        "states": dict(states),
        "sipStates": dict(sip_states),
        "fileStates": file_states,
        "keptForOthers": count_kept_for_others(db, name),
        "putOff": count_put_off(db, name),
        **undated(db, name),
    }


def undated(db: Database, chain: str, run: int | None = None) -> Json:
    """Counts the products that have no time, of a chain or one of its runs, and gives a few."""
    where = Selection(chain, undated=True).of_products()
    where += [] if run is None else [col(TrackedProduct.run) + 0 == run]
    first = db.rows(select(TrackedProduct.name, TrackedProduct.undated).where(*where).limit(3))
    return {
        "undated": queries.count(db, TrackedProduct, *where) if first else 0,
        "firstUndated": [{"product": name, "reason": reason} for name, reason in first],
    }


def troubles(db: Database, name: str, chain: Chain | None) -> Json:
    """Counts the chain's products and files that are overdue, have failed, or need a person."""
    overdue_files = count_overdue_files(db, name, chain)
    return {
        "overdue": listing.count_products(db, Selection(name, overdue=True)) + overdue_files,
        "overdueFiles": overdue_files,
        "failed": listing.count_failed(db, name),
        "interrupted": listing.count_products(
            db, Selection(name, sip_states=[SipState.SCHEDULED_INTERRUPTED])
        ),
        "undecided": listing.count_products(
            db, Selection(name, sip_states=[SipState.WAITING_VERSIONING_MODE])
        ),
    }


def problems_of(state: control.ChainState, chain: Chain | None) -> list[tuple[str, str]]:
    """Returns the place and reason of any fault in the chain's plugins or in its last scan."""
    faults = [("plugins", as_text(chain.fault))] if chain and chain.fault else []
    return [*faults, *state.scan_problems]


def chain_status(
    db: Database,
    config: Config,
    state: control.ChainState,
    now: float,
    is_served: bool,
    counts: Json,
) -> Json:
    """Returns a chain's status, even if the chain has been removed from chains.yaml.

    A requested run counts as running only if `is_served`, which means that a service will start it.
    """
    name, chain = state.name, config.chains.get(state.name)
    schedule = chain.schedule if chain and chain.active and not state.paused else None
    return {
        "chain": name,
        "id": state.id,
        "configured": chain is not None,
        "active": bool(chain and chain.active),
        "paused": state.paused,
        "stopped": state.stopped,
        "watched": bool(chain and chain.watch),
        "running": control.is_running(db, state)
        or bool(state.requested and is_served and chain and not chain.fault),
        "lastRun": clock.iso_or_none(state.last_run),
        "nextRun": clock.iso(schedule.after(now)) if schedule else None,
        "paths": [date_json(date) for date in since.dates_of(db, name, chain)] if chain else [],
        **counts,
        "leftOut": state.left_out,
        "expects": bool(chain and chain.expect),
        "problems": [{"path": path, "error": error} for path, error in problems_of(state, chain)],
    }


def date_json(date: since.SinceDate) -> Json:
    moment = None if date.since is None else clock.iso(date.since, "microseconds")
    return {"path": as_text(date.path), "kind": date.kind, "since": moment}


def count_lost(db: Database, entry_ids: list[int | None]) -> int:
    """Counts how many of these superseded entries were never archived."""
    if not entry_ids:
        return 0
    chosen = queries.among(db.engine, entries.c.id, entry_ids)
    return queries.count(db, Entry, chosen, entries.c.error.is_not(None))


def count_arriving(db: Database, chain: str) -> int:
    return listing.count_files(db, Selection(chain, states=[FileState.IN_PROGRESS]))


def count_overdue_files(db: Database, name: str, chain: Chain | None) -> int:
    return queries.count(db, Entry, *overdue_files(name, chain))


def overdue_files(name: str, chain: Chain | None) -> list[queries.Condition]:
    """Selects the files that have waited too long for a companion, or for a writer to finish."""
    waiting = Selection(name, states=[FileState.IN_PROGRESS]).of_files()
    is_old = col(Entry.seen_at) <= time.time() - (chain.overdue_after if chain else 0)
    return [*waiting, col(Entry.error).is_not(None), is_old]


def count_kept_for_others(db: Database, chain: str) -> int:
    return queries.count(db, TrackedProduct, *kept_for_others(chain))


def count_put_off(db: Database, chain: str) -> int:
    return listing.count_products(db, Selection(chain, put_off=True))


def count_unanswered(db: Database, chain: str) -> int:
    return listing.count_products(db, Selection(chain, sip_states=[SipState.SUBMITTED]))


@dataclass
class RunOutcome:
    """What has become of the products that one run worked on."""

    sip_states: Counter[str]
    failed: int
    failures: list[Failure]  # Only the first MOST_NAMED are listed.
    unanswered: list[str]  # These are product names, and at most MOST_NAMED too.
    causes: Causes = field(default_factory=Causes)


def outcome_of_run(db: Database, chain: str, run: int) -> RunOutcome:
    own = (col(TrackedProduct.chain) == chain, col(TrackedProduct.run) == run)
    # Adding "" makes the database use the index on runs, and not the one on `sip_state`.
    state = col(TrackedProduct.sip_state) + ""
    counts = db.rows(
        select(state, func.count(), func.count(col(TrackedProduct.error)))
        .where(*own)
        .group_by(state)
    )
    outcome = RunOutcome(
        Counter({key: n for key, n, _ in counts}), sum(row[2] for row in counts), [], []
    )
    named = (
        select(col(TrackedProduct.name), state, col(TrackedProduct.error))
        .where(*own)
        .limit(MOST_NAMED)
    )
    if outcome.failed:
        outcome.failures = list(
            map(Failure._make, db.rows(named.where(col(TrackedProduct.error) != "")))
        )
        outcome.causes = Causes.of(
            failed.of_products(db, chain, col(TrackedProduct.run) + 0 == run)
        )
    if outcome.sip_states[SipState.SUBMITTED]:
        outcome.unanswered = [row.name for row in db.rows(named.where(state == SipState.SUBMITTED))]
    return outcome


def progress_of_run(db: Database, chain: str, run: int) -> tuple[int, int]:
    """Returns how many of a run's products are not under way, and how many it has in all."""
    own = (col(TrackedProduct.chain) == chain, col(TrackedProduct.run) == run)
    total = queries.count(db, TrackedProduct, *own)
    under_way = Selection(chain, sip_states=[SipState.SCHEDULED, SipState.SUBMITTED])
    return max(total - listing.count_products(db, under_way), 0), total


def causes(db: Database, chain: str) -> list[Cause]:
    """Returns the causes of the chain's failures, the most frequent first.

    Only the first MOST_GROUPED failed products, and as many failed files, are considered.
    """
    found = (islice(of(db, chain), MOST_GROUPED) for of in (failed.of_products, failed.of_files))
    return Causes.of(itertools.chain(*found)).largest_first()
