"""The state of each chain, through which processes ask each other to run, stop or pause it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum

from sqlalchemy import Connection
from sqlalchemy.orm import object_session
from sqlmodel import Field, select

from dataprovider.config.chain import Chain
from dataprovider.config.schedule import Schedule
from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.formats import json


class Order(StrEnum):
    """The kinds of run that a service can be asked to start."""

    RUN = "run"
    TICK = "tick"  # This is a run that the chain's schedule asks for.
    RESTART = "restart"


class ChainState(TableModel, table=True):
    __tablename__ = "chains"

    id: int | None = row_id()
    name: str = Field(unique=True)
    paused: bool = False
    stopped: bool = False  # This stays set until the next run starts, or the chain is resumed.
    stopped_at: float | None = None  # Plugin calls that began before this time are ended.
    scanning: bool = False  # This is set during a run, and stays set after a crash.
    run: int = 0  # This is the number of the latest run.
    requested: str | None = word()  # This is the `Order` that a service is to carry out next.
    requested_session: str | None = None
    requested_scope: str | None = None  # For a restart, this is a `causes.Scope` as text.
    next_tick: float | None = None
    last_run: float | None = None
    # These are the paths that the last scan failed on, with reasons, in JSON.
    problems: bytes | None = None
    # If `redescribe` was cut short, this says how far it had come.
    redescribing: str | None = word()
    left_out: int = 0  # This counts the files that the last scan found and that no chain takes.
    # This is a hash of the settings that decide when a product is complete. For a chain that has
    # been split, it is one of the settings by which its products were shared out.
    shape: str | None = word()
    # This is a hash of the `expect` setting from which the gaps were computed.
    expected: str | None = word()
    reviewed_from: float | None = None  # The gaps are known for the time between these two.
    reviewed_until: float | None = None
    # A gap is a period that lacks an expected product. Those between these two times must be
    # computed again, because a version for that time was archived or deleted, or an operator has
    # accepted or withdrawn a gap there.
    stale_from: float | None = None
    stale_to: float | None = None
    # This counts the changes, so that a review can detect one made while it ran.
    stale_marks: int = 0
    is_unhealthy: bool = False  # This is what the last notice about the chain's health said.
    # This is set while the chain has products that are older than the `coverage` table.
    lacks_coverage: bool = False
    longest_cover: float = 0  # No product of the chain covers more seconds than this.

    @property
    def scan_problems(self) -> list[tuple[str, str]]:
        return [(path, reason) for path, reason in json.loads(self.problems or b"[]")]


def lock_name(chain: str) -> str:
    return f"chain {chain}"


def states(db: Database) -> dict[str, ChainState]:
    return {state.name: state for state in db.find(select(ChainState))}


def register(db: Database, chains: Mapping[str, Chain | None]) -> None:
    """Adds a state for each new chain. A chain that was paused stays paused under a new name."""
    if set(chains) - set(states(db)):
        with db.session("chains") as session:
            known = {state.name: state.paused for state in session.exec(select(ChainState))}
            session.add_all(
                ChainState(name=name, paused=bool(chain and any(map(known.get, chain.formerly))))
                for name, chain in chains.items()
                if name not in known
            )


@contextmanager
def changing(db: Database, chain: str, is_private: bool = False) -> Iterator[ChainState]:
    """Yields a chain's state, and locks its row until the block ends and the changes are saved."""
    with db.session(is_private=is_private) as session:
        yield session.exec(
            select(ChainState).where(ChainState.name == chain).with_for_update()
        ).one()


def connection_of(state: ChainState) -> Connection:
    """Returns the transaction of the `changing` block that yielded this state."""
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
    """Asks for a run if a scheduled time (a tick) has passed.

    If several processes call this, only one of them sees the tick pass. Any number of missed ticks
    make one request. With `first`, a chain that has had no tick yet is run at once.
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
