"""How a chain stands: counts, dates, and errors grouped by cause."""

import re
import time
from collections import Counter
from dataclasses import dataclass, field

from sqlalchemy import func, select

from dataprovider import clock
from dataprovider.acquisition import control, since
from dataprovider.acquisition.listing import Selection
from dataprovider.acquisition.run import MOST_NAMED, Failure
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.tables import files, products, throughput
from dataprovider.config.site import Config
from dataprovider.db import rows
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import as_text

_SAMPLE = 2000
_PARTICULARS = re.compile(r'"[^"]*"|\S*[/\d]\S*|\S+\.\w+')


def chain_counts(db: Database, name: str) -> Json:
    """These read a whole index each, and so take time in a large archive."""
    keys = (products.c.sip_state, products.c.state)
    states: Counter[str] = Counter()
    sip_states: Counter[str] = Counter()
    by_state = select(*keys, func.count()).where(products.c.chain == name).group_by(*keys)
    for sip_state, product_state, count in db.rows(by_state):
        states[product_state] += count
        sip_states[sip_state] += count
    of_files = select(files.c.state, func.count()).where(files.c.chain == name)
    file_states = {key: count for key, count in db.rows(of_files.group_by(files.c.state))}
    waiting = (products.c.chain == name, products.c.sip_state == SipState.NOT_SCHEDULED)
    on_time = rows.count(db, products, *waiting, products.c.due > time.time())
    return {
        "states": dict(states),
        "sipStates": dict(sip_states),
        "fileStates": file_states,
        "overdue": sip_states[SipState.NOT_SCHEDULED] - on_time,
        "failed": count_failed(db, name),
    }


def chain_status(
    db: Database, config: Config, state: control.ChainState, now: float, counts: Json | None = None
) -> Json:
    """Works too for a chain that has been removed from chains.yaml."""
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
        "running": control.is_running(db, state) or bool(state.requested),
        "lastRun": clock.iso_or_none(state.last_run),
        "nextRun": clock.iso(schedule.after(now)) if schedule else None,
        "paths": [date_json(date) for date in since.dates_of(db, name, chain)] if chain else [],
        **(counts or chain_counts(db, name)),
        "problems": [{"path": path, "error": error} for path, error in scan_problems(state)],
    }


def date_json(date: since.SinceDate) -> Json:
    moment = None if date.since is None else clock.iso(date.since, "microseconds")
    return {"path": as_text(date.path), "kind": date.kind, "since": moment}


def scan_problems(state: control.ChainState) -> list[tuple[str, str]]:
    return [(path, reason) for path, reason in json.loads(state.problems or b"[]")]


def count_failed(db: Database, chain: str) -> int:
    failed = Selection(chain, failed=True)
    return rows.count(db, products, *failed.of_products()) + rows.count(
        db, files, *failed.of_files()
    )


def count_arriving(db: Database, chain: str) -> int:
    return rows.count(db, files, *Selection(chain, states=[FileState.IN_PROGRESS]).of_files())


def count_unanswered(db: Database, chain: str) -> int:
    return rows.count(
        db, products, *Selection(chain, sip_states=[SipState.SUBMITTED]).of_products()
    )


@dataclass
class RunOutcome:
    """What has become of the products that one run worked on."""

    sip_states: Counter[str]
    failed: int
    failures: list[Failure]  # the first few
    unanswered: list[str]  # the first few


def outcome_of_run(db: Database, chain: str, run: int) -> RunOutcome:
    own = (products.c.chain == chain, products.c.run == run)
    state = products.c.sip_state + ""  # so that the index on runs is used, and not that on states
    counts = db.rows(
        select(state, func.count(), func.count(products.c.error)).where(*own).group_by(state)
    )
    outcome = RunOutcome(
        Counter({key: n for key, n, _ in counts}), sum(it[2] for it in counts), [], []
    )
    named = select(products.c.name, state, products.c.error).where(*own).limit(MOST_NAMED)
    if outcome.failed:
        outcome.failures = list(map(Failure._make, db.rows(named.where(products.c.error != ""))))
    if outcome.sip_states[SipState.SUBMITTED]:
        outcome.unanswered = [row.name for row in db.rows(named.where(state == SipState.SUBMITTED))]
    return outcome


def progress_of_run(db: Database, chain: str, run: int) -> tuple[int, int]:
    """How many of a run's products are no longer under way, and how many it has."""
    own = (products.c.chain == chain, products.c.run == run)
    total = rows.count(db, products, *own)
    under_way = Selection(chain, sip_states=[SipState.SCHEDULED, SipState.SUBMITTED])
    return max(total - rows.count(db, products, *under_way.of_products()), 0), total


@dataclass
class Cause:
    state: str
    reason: str  # that of the first example
    of_products: bool
    count: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)  # id, and name or path


def causes(db: Database, chain: str) -> list[Cause]:
    """The latest failures, grouped by their text less its paths, names and numbers."""
    failed = Selection(chain, failed=True)
    of_products = select(*products.c["id", "name", "sip_state", "error"]).where(
        *failed.of_products()
    )
    of_files = select(*files.c["id", "path", "state", "error"]).where(*failed.of_files())
    found: dict[tuple[str, str], Cause] = {}
    for table, query in ((products, of_products), (files, of_files)):
        for row_id, subject, state, error in db.rows(
            query.order_by(table.c.id.desc()).limit(_SAMPLE)
        ):
            key = (state, _PARTICULARS.sub("", error[:300]))
            cause = found.setdefault(key, Cause(state, error, table is products))
            cause.count += 1
            if len(cause.examples) < 3:
                cause.examples.append((row_id, subject))
    return sorted(found.values(), key=lambda cause: -cause.count)


def ingested_by_minute(db: Database, chain: str, first_minute: int) -> dict[int, int]:
    recent = (throughput.c.minute >= first_minute, throughput.c.chain == chain)
    query = select(throughput.c.minute, func.sum(throughput.c.products)).where(*recent)
    return {minute: int(count) for minute, count in db.rows(query.group_by(throughput.c.minute))}
