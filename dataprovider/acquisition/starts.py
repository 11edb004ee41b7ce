"""The three kinds of run: a full scan, a look at paths from file events, and `restart-errors`."""

from collections.abc import Collection

from sqlalchemy import select

from dataprovider.acquisition import control, stopping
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
    """Scans all the chain's paths. With `wait`, it waits briefly for files to settle."""
    stopping.resume(run.db, run.name)
    with run.changing_state() as state:
        state.last_run = run.started
    renamed_paths.follow(run)
    acquire(run, arrivals.from_scan(run, wait))
    _reassess_invalid(run)
    _apply_new_shape(run)
    run.config.quick_checks.drop_the_old()


def look(run: Run, hints: Collection[str]) -> None:
    """Acquires only from the paths in `hints`, which file events have named."""
    acquire(run, arrivals.from_hints(run, hints))
    _reassess_invalid(run)


def restart_errors(run: Run, scope: Scope) -> None:
    """Retries the failed files and products in the scope, and its unanswered requests."""
    chosen, of_files = _conditions(run, scope)
    failed = [products.c.error.is_not(None), *chosen]
    stopping.resume(run.db, run.name, *chosen)
    renamed_paths.follow(run)
    acquire(run, _failed_files(run, of_files, failed))
    for names in assembly.names_of(run, *failed):
        _take_up(run, names, retries_post_processing=True)
        create_products(run, names, "restarted")
    unanswered.restart(run.site, products.c.chain == run.name, *chosen)
    _reassess_invalid(run)


def _conditions(run: Run, scope: Scope) -> tuple[list[queries.Condition], list[queries.Condition]]:
    """Returns the scope as two lists of SQL conditions: one on products, and one on files."""
    on_products = [products.c.session == scope.session] if scope.session else []
    on_files = [entries.c.session == scope.session] if scope.session else []
    if scope.is_narrowed:
        names, paths = list(scope.products), list(scope.paths)
        if scope.cause:
            names, paths = with_cause(run.db, run.name, scope.cause)
        on_products.append(queries.among(run.db.engine, products.c.name, names))
        on_files.append(
            queries.among(run.db.engine, entries.c.path, paths)
            | entries.c.product.in_(scope.products)
        )
    return on_products, on_files


def _failed_files(
    run: Run, chosen: list[queries.Condition], failed: list[queries.Condition]
) -> arrivals.Arrivals:
    """Yields the failed files that match `chosen`, then the files of the `failed` products."""
    # Both failed states are retried in one pass. With a pass for each, a file that moved from one
    # state to the other would be retried twice.
    retried = [entries.c.chain == run.name, entries.c.state.in_(FAILED_FILE_STATES), *chosen]
    yield from arrivals.from_ledger(run, *retried)
    for names in assembly.names_of(run, *failed):
        with run.db.read() as connection:
            members = [
                entry
                for own in assembly.entries_of(connection, run.name, names).values()
                for entry in own
            ]
            at_paths = queries.among(connection, entries.c.path, [entry.path for entry in members])
            met = set(connection.scalars(select(entries.c.path).where(at_paths, *retried)))
        # A product's file may have been replaced since it was read, and the old content may be the
        # cause of the failure. So look at these files again too.
        yield from arrivals.from_entries(run, [entry for entry in members if entry.path not in met])
    yield from arrivals.soon_settled(run)


def adopt_unfinished(run: Run, session: str | None = None) -> None:
    """Assigns to this run the products that earlier runs left unfinished."""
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
    """Assigns the named products to this run, so that its report includes them."""
    with run.write() as connection:
        chosen = queries.among(connection, products.c.name, names)
        with products.editing(connection, chosen) as found:
            for product in found:
                product.run = run.number
                if retries_post_processing and product.sip_state == SipState.INGESTED:
                    lifecycle.retry_post_processing(product)


def _reassess_invalid(run: Run) -> None:
    """Assesses again the products that may have been put right by the removal of a file."""
    for names in assembly.names_of(run, products.c.sip_state == SipState.NOT_SCHEDULED_INVALID):
        create_products(run, names, "it has no more files than allowed")
    is_waiting = (products.c.sip_state == SipState.NOT_SCHEDULED, products.c.sip_id.is_not(None))
    if run.chain.has_folders:
        # An archived product may be waiting on an incomplete redelivery that has been taken away.
        for names in assembly.names_of(run, *is_waiting):
            create_products(run, names)


def _apply_new_shape(run: Run) -> None:
    """Assesses the waiting products again if the settings that make one complete have changed.

    An edit of chains.yaml may have made them complete, or ended their wait for an optional file.
    """
    kinds = [(name, kind.mandatory, kind.count.min) for name, kind in run.chain.files.items()]
    shape = fingerprint(repr((kinds, run.chain.wait_for_optional)))
    if shape != control.states(run.db)[run.name].shape:
        is_held = (products.c.sip_state == SipState.SCHEDULED) & (products.c.due > AT_ONCE)
        for waiting in (products.c.sip_state == SipState.NOT_SCHEDULED, is_held):
            for names in assembly.names_of(run, waiting):
                create_products(run, names, "chains.yaml changed")
        with run.changing_state() as state:
            state.shape = shape
