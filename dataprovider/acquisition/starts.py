"""The three ways to start a run: a scan, a look at what file events named, and a restart."""

from collections.abc import Collection

from sqlalchemy import select

from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.ledger import renamed_paths
from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products import assembly, lifecycle
from dataprovider.acquisition.products.failed import with_cause
from dataprovider.acquisition.products.product import AT_ONCE, products
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.scan import arrivals
from dataprovider.acquisition.states import FAILED_FILE_STATES, SipState
from dataprovider.acquisition.steps import acquire, create_products
from dataprovider.acquisition.submission import unanswered
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries


def scan(run: Run, wait: bool = True) -> None:
    control.resume(run.db, run.name)
    with run.changing_state() as state:
        state.last_run = run.started
    renamed_paths.follow(run)
    acquire(run, arrivals.from_scan(run, wait))
    _reassess_invalid(run)
    _apply_new_shape(run)
    run.config.quick_checks.drop_the_old()


def look(run: Run, hints: Collection[str]) -> None:
    acquire(run, arrivals.from_hints(run, hints))
    _reassess_invalid(run)


def restart_errors(run: Run, scope: Scope) -> None:
    chosen, of_files = _conditions(run, scope)
    failed = [products.c.error.is_not(None), *chosen]
    control.resume(run.db, run.name, *chosen)
    renamed_paths.follow(run)
    acquire(run, _failed_files(run, of_files, failed))
    for names in assembly.names_of(run, *failed):
        _take_up(run, names, retries_post_processing=True)
        create_products(run, names, "restarted")
    unanswered.restart(run.site, products.c.chain == run.name, *chosen)
    _reassess_invalid(run)


def _conditions(run: Run, scope: Scope) -> tuple[list[queries.Condition], list[queries.Condition]]:
    """On products, and on files."""
    on_products = [products.c.session == scope.session] if scope.session else []
    on_files = [entries.c.session == scope.session] if scope.session else []
    if scope.products or scope.cause:
        names, paths = (
            with_cause(run.db, run.name, scope.cause) if scope.cause else (list(scope.products), [])
        )
        on_products.append(queries.among(run.db.engine, products.c.name, names))
        on_files.append(
            queries.among(run.db.engine, entries.c.path, paths)
            | entries.c.product.in_(scope.products)
        )
    return on_products, on_files


def _failed_files(
    run: Run, chosen: list[queries.Condition], failed: list[queries.Condition]
) -> arrivals.Arrivals:
    # In one pass, or a file that fails in another way would be met again.
    retried = [entries.c.chain == run.name, entries.c.state.in_(FAILED_FILE_STATES), *chosen]
    yield from arrivals.from_ledger(run, *retried)
    for names in assembly.names_of(run, *failed):
        with run.db.read() as connection:
            members = [
                it
                for own in assembly.entries_of(connection, run.name, names).values()
                for it in own
            ]
            at_paths = queries.among(connection, entries.c.path, [it.path for it in members])
            met = set(connection.scalars(select(entries.c.path).where(at_paths, *retried)))
        # A file may have been replaced since it was read, and may be the very cause.
        yield from arrivals.from_entries(run, [it for it in members if it.path not in met])
    yield from arrivals.soon_settled(run)


def adopt_unfinished(run: Run, session: str | None = None) -> None:
    """Counts what earlier runs left under way as this run's work."""
    under_way = (SipState.SCHEDULED, SipState.SCHEDULED_INTERRUPTED, SipState.SUBMITTED)
    of_session = [products.c.session == session] if session else []
    needs_post_processing = (
        (products.c.sip_state == SipState.INGESTED)
        & (products.c.due >= 0)
        & products.c.wanted_by.is_(None)
    )
    for which in (products.c.sip_state.in_(under_way), needs_post_processing):
        for names in assembly.names_of(run, which, *of_session):
            _take_up(run, names, retries_post_processing=which is needs_post_processing)


def _take_up(run: Run, names: list[str], retries_post_processing: bool = False) -> None:
    with run.write() as connection:
        chosen = queries.among(connection, products.c.name, names)
        with products.editing(connection, chosen) as found:
            for product in found:
                product.run = run.number
                if retries_post_processing and product.sip_state == SipState.INGESTED:
                    lifecycle.retry_post_processing(product)


def _reassess_invalid(run: Run) -> None:
    for names in assembly.names_of(run, products.c.sip_state == SipState.NOT_SCHEDULED_INVALID):
        create_products(run, names, "it has no more files than allowed")
    is_waiting = (products.c.sip_state == SipState.NOT_SCHEDULED, products.c.sip_id.is_not(None))
    for names in assembly.names_of(run, *is_waiting) if run.chain.has_folders else ():
        create_products(run, names)  # its incomplete redelivery may have been taken away


def _apply_new_shape(run: Run) -> None:
    """An edit of chains.yaml may have made waiting products complete, or ended their wait."""
    kinds = [(name, it.mandatory, it.count.min) for name, it in run.chain.files.items()]
    shape = fingerprint(repr((kinds, run.chain.wait_for_optional)))
    if shape != control.states(run.db)[run.name].shape:
        is_held = (products.c.sip_state == SipState.SCHEDULED) & (products.c.due > AT_ONCE)
        for waiting in (products.c.sip_state == SipState.NOT_SCHEDULED, is_held):
            for names in assembly.names_of(run, waiting):
                create_products(run, names, "chains.yaml changed")
        with run.changing_state() as state:
            state.shape = shape
