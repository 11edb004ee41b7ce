"""`formerly`: a renamed chain takes over all that the database has under its old names."""

from sqlalchemy import select
from sqlmodel import col, delete, update

from dataprovider.acquisition import control
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.coverage.gaps import gaps
from dataprovider.acquisition.files.entry import entries
from dataprovider.acquisition.files.since import SinceDate
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.session import Run, SessionTotals, chain_lock
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.submission.throughput import Throughput


def take_over(run: Run) -> None:
    for old in (it for it in run.chain.formerly if it in control.states(run.db)):
        with chain_lock(run.db, old), run.write("products") as connection:
            # Whatever the new name has not acquired meanwhile, the next scan finds again.
            unfinished = entries.c.state.in_(
                [FileState.ERROR, FileState.INVALID, FileState.IN_PROGRESS]
            )
            connection.execute(entries.delete().where(entries.c.chain == run.name, unfinished))
            for table in (entries, products):
                connection.execute(
                    table.update().where(table.c.chain == old).values(chain=run.name)
                )
            connection.execute(products.update().where(products.c.chain == run.name).values(run=0))
            for model, key in (
                (SinceDate, col(SinceDate.path)),
                (SessionTotals, col(SessionTotals.name)),
            ):
                known = select(key).where(col(model.chain) == run.name).correlate(None)
                rest = update(model).where(col(model.chain) == old, key.not_in(known))
                connection.execute(rest.values(chain=run.name))
            states = control.states(run.db)
            former, heir = states[old], states[run.name]
            covered.hand_over(connection, former, heir)
            connection.execute(gaps.update().where(gaps.c.chain == former.id).values(chain=heir.id))
            connection.execute(update(Throughput).filter_by(chain=old).values(chain=run.name))
            connection.execute(
                update(control.ChainState).filter_by(name=run.name).values(expected=None)
            )
            connection.execute(
                delete(control.ChainState).where(col(control.ChainState.name) == old)
            )
