"""Shares out the products of a chain that several chains name under `formerly`: its *heirs*.

Each heir takes the products whose files it matches. The others stay under the old name, until a
chain's scan finds one of their files: see `Assembly`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from sqlalchemy import Connection, select, update
from sqlmodel import col

from dataprovider.acquisition import control
from dataprovider.acquisition.context import OwnArchive
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.coverage.covered import covers
from dataprovider.acquisition.coverage.gaps import GapSort, gaps
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.run import add_to_session, chain_lock
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.names import is_within
from dataprovider.sources.spool import Spool


def is_waiting(config: Config, former: ChainState) -> bool:
    """Tells whether a split chain has still to be shared out among the heirs that it has now."""
    return former.shape != _recipe(config, former.name)


def share_out(db: Database, config: Config, archive: OwnArchive | None, old: str) -> None:
    """Gives each heir its part. It can be cut short and called again.

    Raises Busy if the chain is running under its old name.
    """
    if not ((former := control.states(db).get(old)) and is_waiting(config, former)):
        return
    with chain_lock(db, old):
        states = control.states(db)
        if archive:
            archive.share_out(old)
        own = select(products.c.id, products.c.name).where(products.c.chain + "" == old)
        for page in queries.pages(db, own, products.c.id):
            with db.write("products") as connection:
                _share_products(connection, config, states, old, {name: id_ for id_, name in page})
        loose = entries.query.where(entries.c.chain + "" == old, entries.c.product.is_(None))
        for page in queries.pages(db, loose, entries.c.id):
            by_heir = defaultdict(list)
            for entry in entries.of(page):
                by_heir[_heir_for(config, old, [entry])].append(entry)
            with db.write("products") as connection:
                for heir in by_heir.keys() - {old}:
                    _give_files(connection, config, heir, by_heir[heir])
        _share_the_rest(db, config, states, old)


def _recipe(config: Config, old: str) -> str:
    """Returns a hash of the settings that decide which heir takes a file."""
    kinds = [
        (heir, sorted(kind.roots), kind.glob, kind.folders, kind.recursive)
        for heir in config.heirs_of(old)
        for kind in config.chains[heir].files.values()
    ]
    return fingerprint(repr(kinds))


def _heir_for(config: Config, old: str, files: Iterable[Entry]) -> str:
    return config.heir_for(old, [(entry.path, entry.is_folder) for entry in files])


def _share_products(
    connection: Connection,
    config: Config,
    states: dict[str, ChainState],
    old: str,
    ids: dict[str, int],
) -> None:
    """Shares out a batch of products. `ids` gives the id of each, by its name."""
    files, names = defaultdict(list), defaultdict(list)
    of_products = entries.query.where(queries.among(connection, entries.c.product, ids))
    for entry in entries.load(connection, of_products):
        if entry.chain == old:
            files[entry.product or ""].append(entry)
    for name in ids:
        names[_heir_for(config, old, files[name])].append(name)
    for heir in sorted(names.keys() - {old}):
        taken = [ids[name] for name in names[heir]]
        chosen = products.update().where(queries.among(connection, products.c.id, taken))
        connection.execute(chosen.values(chain=heir, run=0))
        own_covers = queries.among(connection, covers.c.product, taken)
        covered.hand_over(connection, states[old], states[heir], own_covers)
        _give_files(connection, config, heir, [it for name in names[heir] for it in files[name]])


def _give_files(connection: Connection, config: Config, heir: str, files: list[Entry]) -> None:
    """Moves entries to an heir, with their downloads and their share of each session's totals."""
    chain = config.chain(heir)
    for entry in files:
        root = next((root for root in chain.all_roots if is_within(entry.path, root)), entry.root)
        if root in chain.remote_paths:
            former = Spool(config.work_dir, entry.chain, entry.root)
            Spool(config.work_dir, heir, root).take_a_file(former, entry.path)
        entry.chain, entry.root = heir, entry.root if entry.root in chain.all_roots else root
    entries.save(connection, files, "chain", "root")
    started = {entry.session: entry.seen_at for entry in reversed(files)}
    acquired = Counter(entry.session for entry in files if entry.product)
    for session, scanned in Counter(entry.session for entry in files).items():
        add_to_session(connection, heir, session, started[session], scanned, acquired[session])


def _share_the_rest(db: Database, config: Config, states: dict[str, ChainState], old: str) -> None:
    """Gives every heir the since-dates and the accepted gaps, and notes that all is done."""
    former = states[old]
    dates = db.find(select(SinceDate).where(col(SinceDate.chain).in_(config.names_of(old))))
    with db.session("products") as session:
        connection = session.connection()
        accepted = gaps.query.where(gaps.c.sort == GapSort.ACCEPTED)
        spans = gaps.load(connection, accepted.where(gaps.c.chain == former.id))
        for heir in config.heirs_of(old):
            known = {date.path for date in dates if date.chain == heir}
            session.add_all(
                SinceDate(**date.model_dump(exclude={"id", "chain"}), chain=heir)
                for date in dates
                if date.chain == old and date.path not in known
            )
            copies = ((None, states[heir].id, it.start, it.end, it.sort, it.reason) for it in spans)
            gaps.add(connection, gaps.of(copies))
            last_run = states[heir].last_run or former.last_run
            own = update(ChainState).filter_by(name=heir)
            connection.execute(own.values(expected=None, last_run=last_run))
        connection.execute(gaps.delete().where(gaps.c.chain == former.id))
        done = update(ChainState).filter_by(name=old)
        connection.execute(done.values(shape=_recipe(config, old)))
