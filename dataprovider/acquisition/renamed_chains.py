"""Implements `formerly`: a renamed chain takes over everything kept under its old names."""

from contextlib import suppress

from sqlalchemy import select
from sqlmodel import col, delete, update

from dataprovider.acquisition import control, split_chains
from dataprovider.acquisition.context import Site
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.coverage.gaps import gaps
from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.run import SessionTotals, chain_lock
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.submission.throughput import Throughput
from dataprovider.config.settings import Config
from dataprovider.sources.spool import Spool


def take_over(site: Site, name: str) -> None:
    """Moves the database rows and the spools of a chain's former names to its current name.

    Raises Busy if the chain is running under one of its former names.
    """
    db, config = site.db, site.config
    for root in config.chain(name).remote_paths:
        Spool(config.work_dir, name, root).stand_alone()
    for old in config.chain(name).formerly:
        if config.was_split(old):
            split_chains.share_out(db, config, site.archive, old)
            continue
        if old not in control.states(db):
            # An earlier release may have moved the rows and left the spools behind.
            _take_over_the_spools(config, name, old)
            continue
        with chain_lock(db, old), db.write("products") as connection:
            _take_over_the_spools(config, name, old)
            if old not in (states := control.states(db)):
                continue  # Another process has just moved the rows.
            # Drop the files that the chain has seen under its new name but has not acquired. The
            # next scan finds them again.
            unfinished = entries.c.state.in_(
                [FileState.ERROR, FileState.INVALID, FileState.IN_PROGRESS]
            )
            connection.execute(entries.delete().where(entries.c.chain == name, unfinished))
            for table in (entries, products):
                connection.execute(table.update().where(table.c.chain == old).values(chain=name))
            connection.execute(products.update().where(products.c.chain == name).values(run=0))
            for model, key in (
                (SinceDate, col(SinceDate.path)),
                (SessionTotals, col(SessionTotals.name)),
            ):
                known = select(key).where(col(model.chain) == name).correlate(None)
                rest = update(model).where(col(model.chain) == old, key.not_in(known))
                connection.execute(rest.values(chain=name))
            former, heir = states[old], states[name]
            covered.hand_over(connection, former, heir)
            connection.execute(gaps.update().where(gaps.c.chain == former.id).values(chain=heir.id))
            connection.execute(update(Throughput).filter_by(chain=old).values(chain=name))
            connection.execute(
                update(control.ChainState)
                .filter_by(name=name)
                .values(expected=None, last_run=heir.last_run or former.last_run)
            )
            connection.execute(
                delete(control.ChainState).where(col(control.ChainState.name) == old)
            )


def _take_over_the_spools(config: Config, name: str, old: str) -> None:
    for root in config.chain(name).remote_paths:
        with suppress(FileNotFoundError, FileExistsError):  # Another process is doing the same.
            Spool(config.work_dir, name, root).take_over(Spool(config.work_dir, old, root))
