"""What processes tell each other about a chain: run it, stop it, pause it.

What `stop` does to a chain's products, and how the next run undoes it.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum

from sqlalchemy import Connection
from sqlalchemy.orm import object_session
from sqlmodel import Field, select

from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import SipState
from dataprovider.config.chain import Chain
from dataprovider.config.schedule import Schedule
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.formats import json


class Order(StrEnum):
    RUN = "run"
    TICK = "tick"  # a run that the schedule asks for
    RESTART = "restart"


class ChainState(TableModel, table=True):
    __tablename__ = "chains"

    id: int | None = row_id()
    name: str = Field(unique=True)
    paused: bool = False
    stopped: bool = False  # until the next full run starts
    stopped_at: float | None = None  # plugin calls that began before this are ended
    scanning: bool = False  # still true after a crash
    run: int = 0  # counts up
    requested: str | None = word()  # what a service is asked to do next
    requested_session: str | None = None
    requested_scope: str | None = None  # of a restart: see `causes.Scope`
    next_tick: float | None = None
    last_run: float | None = None
    problems: bytes | None = None  # of the last scan, in JSON
    redescribing: str | None = word()  # how far one that was cut short had come
    left_out: int = 0  # files of its scan paths that no chain takes, at the last scan
    shape: str | None = word()  # a fingerprint of what makes a product complete
    expected: str | None = word()  # a fingerprint of the `expect` that its gaps are by
    reviewed_from: float | None = None  # with the next: the time whose gaps are known
    reviewed_until: float | None = None
    stale_from: float | None = None  # with the next: where in that something has changed since
    stale_to: float | None = None
    stale_marks: int = 0  # counts up
    is_unhealthy: bool = False  # as the last notice said
    lacks_coverage: bool = False  # its products are from before that was kept
    longest_cover: float = 0  # seconds; none of its products is of a longer time

    @property
    def scan_problems(self) -> list[tuple[str, str]]:
        return [(path, reason) for path, reason in json.loads(self.problems or b"[]")]


def lock_name(chain: str) -> str:
    return f"chain {chain}"


def states(db: Database) -> dict[str, ChainState]:
    return {state.name: state for state in db.find(select(ChainState))}


def register(db: Database, chains: Mapping[str, Chain | None]) -> None:
    """A chain that was paused stays so under a new name."""
    if set(chains) - set(states(db)):
        with db.session("chains") as session:
            known = {it.name: it.paused for it in session.exec(select(ChainState))}
            session.add_all(
                ChainState(name=name, paused=bool(chain and any(map(known.get, chain.formerly))))
                for name, chain in chains.items()
                if name not in known
            )


@contextmanager
def changing(db: Database, chain: str, is_private: bool = False) -> Iterator[ChainState]:
    """A chain's state, locked until the block ends and its changes are saved."""
    with db.session(is_private=is_private) as session:
        yield session.exec(
            select(ChainState).where(ChainState.name == chain).with_for_update()
        ).one()


def connection_of(state: ChainState) -> Connection:
    """The transaction in which it is `changing`."""
    session = object_session(state)
    assert session
    return session.connection()


def is_running(db: Database, state: ChainState) -> bool:
    return state.scanning and db.is_locked(lock_name(state.name))


def request(
    db: Database, chain: str, order: Order, session: str | None = None, scope: str | None = None
) -> bool:
    """Asks a service to act. Returns False if another request is still waiting for one."""
    with changing(db, chain) as state:
        if is_free := state.requested in (None, Order.TICK):
            state.requested, state.requested_session, state.requested_scope = order, session, scope
    return is_free


def tick(db: Database, chain: str, schedule: Schedule, now: float, first: bool = False) -> None:
    """Asks for a run if a tick has passed. Of several processes, only one sees it pass.

    However many ticks were missed, they make one request. `first` runs a chain that is new.
    """
    upcoming = schedule.after(now)
    with changing(db, chain) as state:
        has_passed = first if state.next_tick is None else state.next_tick <= now
        if has_passed and not (state.paused or state.requested):
            state.requested, state.requested_session = Order.TICK, None
        # A process whose clock is a little behind must not bring back a tick just taken.
        if state.next_tick != schedule.after(upcoming) or upcoming - now > 2 or has_passed:
            state.next_tick = upcoming


def set_paused(db: Database, chain: str, paused: bool) -> None:
    with changing(db, chain) as state:
        state.paused = paused
        if not paused:
            state.stopped = False
        elif state.requested == Order.TICK:
            state.requested = None


def stop(db: Database, chain: str) -> None:
    """Whoever runs the chain sees the flag within a moment, and ends its run."""
    with changing(db, chain) as state:
        state.stopped, state.stopped_at, state.requested = True, time.time(), None
    interrupt(db, chain)


def interrupt(db: Database, chain: str) -> None:
    """Products that wait for optional files or for an answer are not at work, and go on waiting."""
    is_due = (products.c.sip_state == SipState.SCHEDULED, products.c.due <= time.time())
    _move(db, [products.c.chain == chain, *is_due], lifecycle.interrupt)


def resume(db: Database, chain: str, *where: queries.Condition) -> None:
    was_stopped = products.c.sip_state == SipState.SCHEDULED_INTERRUPTED
    _move(db, [products.c.chain == chain, was_stopped, *where], lifecycle.resume)


def _move(
    db: Database,
    where: list[queries.Condition],
    transition: Callable[[TrackedProduct, float], None],
) -> None:
    for page in queries.pages(db, select(products.c.id).where(*where), products.c.id):
        with db.write() as connection:
            chosen = queries.among(connection, products.c.id, [row.id for row in page])
            with products.editing(connection, chosen, *where) as found:
                for product in found:
                    transition(product, time.time())
