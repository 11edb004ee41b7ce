"""Puts VALID files into their products, and decides what each product now is."""

import os
import time
from collections import defaultdict
from collections.abc import Collection

from sqlalchemy import Connection, select

from dataprovider import batches, events
from dataprovider.acquisition import lifecycle, membership, sips
from dataprovider.acquisition.records import AT_ONCE, ENTRIES, PRODUCTS, Entry, Product
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.acquisition.tables import files, products
from dataprovider.db import rows
from dataprovider.names import is_within

_IN_PRODUCT = (FileState.VALID, FileState.ACQUIRED)


def assemble_next(run: Run) -> int:
    """Takes one batch of VALID files. Returns how many products they belong to."""
    is_valid = (files.c.chain == run.name, files.c.state == FileState.VALID)
    query = select(files.c.product).where(*is_valid).order_by(files.c.id).limit(batches.MOST_ITEMS)
    with run.db.read() as connection:
        names = list(dict.fromkeys(name for (name,) in rows.fetch(connection, query)))
    if names:
        assemble(run, names, "its files changed")
    return len(names)


def assemble(run: Run, names: Collection[str], note: str) -> None:
    """Reassesses the named products. `note` explains a transition that no file's coming does."""
    run.stop.check()
    with run.db.read() as connection:
        entries = entries_of(connection, run.name, names)
        known = _existing(connection, names)
    gone = {it.path for name in known for it in entries[name] if _has_gone(run, it)}
    assembly = _Assembly(run, gone, note)
    # New products are worked out before the transaction, which others may be waiting for.
    created = [
        Product(None, it, run.name, run.session, run.number) for it in names if it not in known
    ]
    for product in created:
        assembly.settle(product, entries[product.name])
    with run.write("products") as connection:
        if is_current := _existing(connection, names) == known:
            PRODUCTS.insert(connection, created)
            with PRODUCTS.editing(
                connection, rows.among(connection, products.c.name, known)
            ) as found:
                for product in found:
                    own = entries[product.name]
                    if product.chain == run.name or _take_over(run, connection, product, own):
                        assembly.settle(product, own)
                    else:
                        assembly.refuse(product, own)
            assembly.save(connection)
    if not is_current:  # another chain has just taken one of the names
        assemble(run, names, note)


def assemble_at_once(run: Run, entries: list[Entry]) -> bool:
    """Records files that are each a whole new product, and their products, in one transaction.

    This is the common case of a large run. Returns False, having done nothing, if a name is taken.
    """
    assembly, created = _Assembly(run, set(), ""), []
    for entry in entries:
        created.append(Product(None, entry.product or "", run.name, run.session, run.number))
        assembly.settle(created[-1], [entry])
    names = {product.name for product in created}
    with run.write("products") as connection:
        if len(names) < len(created) or _existing(connection, names):
            return False
        for entry in entries:
            entry.state = FileState.ACQUIRED
        ENTRIES.insert(connection, entries)
        PRODUCTS.insert(connection, created)
        assembly.requests.send(connection)
        run.count(connection, scanned=len(entries), acquired=len(entries))
    return True


def _existing(connection: Connection, names: Collection[str]) -> set[str]:
    chosen = rows.among(connection, products.c.name, names)
    return set(connection.scalars(select(products.c.name).where(chosen)).all())


def entries_of(
    connection: Connection, chain: str, names: Collection[str]
) -> dict[str, list[Entry]]:
    """The files that are in the named products, or about to be."""
    query = ENTRIES.query.where(
        rows.among(connection, files.c.product, names), files.c.state != FileState.SUPERSEDED
    )
    by_product = defaultdict(list)
    for entry in ENTRIES.load(connection, query):
        if entry.product and entry.chain == chain and entry.state in _IN_PRODUCT:
            by_product[entry.product].append(entry)
    return by_product


def _has_gone(run: Run, entry: Entry) -> bool:
    """A file counts as gone if the chain no longer looks there, but not if its disk is away."""
    if entry.state != FileState.ACQUIRED:
        return False
    roots = {root for kind in run.chain.files.values() for root in kind.roots}
    if entry.root not in roots and not any(is_within(entry.path, root) for root in roots):
        return True
    return not os.path.exists(entry.path) and os.path.isdir(entry.root)


def _take_over(run: Run, connection: Connection, product: Product, entries: list[Entry]) -> bool:
    """A chain that was renamed finds its old products: the same names, from the same folders."""
    if product.chain in run.config.chains:
        return False
    former = entries_of(connection, product.chain, [product.name])[product.name]
    if {entry.root for entry in former}.isdisjoint(map(str, run.chain.roots)):
        return False
    for entry in former:
        entry.chain = run.name
    ENTRIES.update(connection, former, "chain")
    entries += former
    product.record(time.time(), f"passed from chain {product.chain} to {run.name}")
    product.chain = run.name
    return True


class _Assembly:
    """The changes to the files of one batch of products."""

    def __init__(self, run: Run, gone: set[str], note: str) -> None:
        self._run, self._gone, self._note = run, gone, note
        self._now = time.time()
        self.requests = sips.Requests(run.config, run.name, self._now)
        self._acquired: list[Entry] = []
        self._regrouped: list[Entry] = []
        self._left_out: list[Entry] = []

    def settle(self, product: Product, entries: list[Entry]) -> None:
        run = self._run
        self._regrouped += membership.regrouped(entries, run.chain)
        leaving = membership.leaving(product, entries, self._gone, run.chain)
        new = [entry for entry in entries if entry.state == FileState.VALID]
        for entry, reason in leaving:
            entry.state, entry.error = FileState.SUPERSEDED, reason
            self._left_out.append(entry)
        self._acquired += new
        members = [entry for entry in entries if entry.state != FileState.SUPERSEDED]
        note = _listed("acquired", new) or _listed("lost", [it for it, _ in leaving]) or self._note
        if lifecycle.assess(product, members, run.chain, self._now, note):
            product.run = run.number
            if new:
                product.session = run.session
            if product.state == ProductState.INVALID:
                events.warning("product.invalid", product.error or "", **product.log_fields())
        # A SIP that needs no plugin costs less to write than to hand to another worker.
        if product.due == AT_ONCE and product.sip_state == SipState.SCHEDULED and not run.chain.sip:
            self.requests.add(product, sips.sip_of(product.name, members, run.chain))

    def refuse(self, product: Product, entries: list[Entry]) -> None:
        for entry in entries:
            entry.state = FileState.ERROR
            entry.error = (
                f'the product name "{product.name}" belongs to chain {product.chain}. '
                "Give this chain's names a prefix."
            )
            self._left_out.append(entry)
            self._run.fail(entry.path, entry.state, entry.error)

    def save(self, connection: Connection) -> None:
        self.requests.send(connection)
        ENTRIES.update(connection, self._regrouped, "kind")
        ENTRIES.update(connection, self._left_out, "state", "error")
        if ids := [entry.id for entry in self._acquired]:
            chosen = rows.among(connection, files.c.id, ids)
            connection.execute(files.update().where(chosen).values(state=FileState.ACQUIRED))
            self._run.count(connection, acquired=len(ids))


def _listed(verb: str, entries: list[Entry]) -> str:
    if len(entries) == 1:
        return f"{verb} {entries[0].name}"
    names = sorted([entry.name for entry in entries])
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return f"{verb} {', '.join(names[:5])}{more}" if names else ""
