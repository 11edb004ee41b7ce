"""What processes tell each other about a chain: run it, stop it, pause it."""

import time
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, select

from dataprovider.acquisition.records import AT_ONCE
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.tables import chains, products
from dataprovider.config.schedule import Schedule
from dataprovider.db.database import Database
from dataprovider.db.records import Records
from dataprovider.db.rows import Condition


class Order(StrEnum):
    RUN = "run"
    TICK = "tick"  # a run that the schedule asks for
    RESTART = "restart"


@dataclass(slots=True)
class ChainState:
    id: int
    name: str
    paused: bool
    stopped: bool
    scanning: bool
    run: int
    requested: str | None
    requested_session: str | None
    next_tick: float | None
    last_run: float | None
    problems: bytes | None
    shape: str | None


_STATES = Records(chains, ChainState)


def lock_name(chain: str) -> str:
    return f"chain {chain}"


def states(db: Database) -> dict[str, ChainState]:
    return {state.name: state for state in map(_STATES.of, db.rows(_STATES.query))}


def register(db: Database, names: list[str]) -> None:
    if set(names) - set(states(db)):
        with db.write("chains") as connection:
            known = set(connection.scalars(select(chains.c.name)))
            for name in names:
                if name not in known:
                    connection.execute(chains.insert().values(name=name))


def change(connection: Connection, chain: str, *where: Condition, **values: object) -> bool:
    statement = chains.update().where(chains.c.name == chain, *where).values(**values)
    return bool(connection.execute(statement).rowcount)


def is_running(db: Database, state: ChainState) -> bool:
    return state.scanning and db.is_locked(lock_name(state.name))


def request(db: Database, chain: str, order: Order, session: str | None = None) -> bool:
    """Asks a service to act. Returns False if another request is still waiting for one."""
    is_free = chains.c.requested.is_(None) | (chains.c.requested == Order.TICK)
    with db.write() as connection:
        return change(connection, chain, is_free, requested=order, requested_session=session)


def tick(db: Database, chain: str, schedule: Schedule, now: float, first: bool = False) -> None:
    """Asks for a run if a tick has passed. Of several processes, only one sees it pass.

    However many ticks were missed, they make one request. `first` runs a chain that is new.
    """
    upcoming = schedule.after(now)
    with db.write() as connection, _STATES.editing(connection, chains.c.name == chain) as (state,):
        has_passed = first if state.next_tick is None else state.next_tick <= now
        if has_passed and not (state.paused or state.requested):
            state.requested, state.requested_session = Order.TICK, None
        # A process whose clock is a little behind must not bring back a tick just taken.
        if state.next_tick != schedule.after(upcoming) or upcoming - now > 2 or has_passed:
            state.next_tick = upcoming


def set_paused(db: Database, chain: str, paused: bool) -> None:
    with db.write() as connection:
        change(connection, chain, paused=paused)
        if paused:
            change(connection, chain, chains.c.requested == Order.TICK, requested=None)
        else:
            change(connection, chain, stopped=False)


def stop(db: Database, chain: str) -> None:
    """Whoever runs the chain sees the flag within a moment, and ends its run."""
    with db.write() as connection:
        change(connection, chain, stopped=True, requested=None)
    interrupt_products(db, chain)


def interrupt_products(db: Database, chain: str) -> None:
    """Products that wait for optional files or for an answer are not at work, and go on waiting."""
    with db.write() as connection:
        is_due = (products.c.sip_state == SipState.SCHEDULED) & (products.c.due <= time.time())
        _move(connection, chain, is_due, SipState.SCHEDULED_INTERRUPTED, None, "stopped")


def resume_products(connection: Connection, chain: str, *where: Condition) -> None:
    was_stopped = products.c.sip_state == SipState.SCHEDULED_INTERRUPTED
    for condition in where:
        was_stopped &= condition
    _move(connection, chain, was_stopped, SipState.SCHEDULED, AT_ONCE, "resumed")


def _move(
    connection: Connection, chain: str, which: Condition, to: str, due: float | None, note: str
) -> None:
    now = time.time()
    history = products.c.history + f"{now:.3f}\t" + products.c.state + f"\t{to}\t{note}\n"
    chosen = select(products.c.id).where(products.c.chain == chain, which)
    in_lock_order = chosen.order_by(products.c.id).with_for_update()
    connection.execute(
        products.update()
        .where(products.c.id.in_(in_lock_order))
        .values(sip_state=to, due=due, changed_at=now, history=history)
    )
