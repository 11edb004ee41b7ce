"""Puts VALID files into their products, and decides the new state of each product."""

import copy
import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from sqlalchemy import Connection, select

from dataprovider import batches, events
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.folders import inventory
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products import lifecycle, membership, notices, succession
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles, products
from dataprovider.acquisition.products.whereabouts import Whereabouts
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.bus import mailbox
from dataprovider.db import queries, rows
from dataprovider.names import first_few
from dataprovider.places import is_remote

_IN_PRODUCT = (FileState.VALID, FileState.ACQUIRED)


class Assembly:
    """The changes to one batch of products.

    The constructor computes the changes and `commit` saves them. This keeps the transaction short,
    since other processes may be waiting for it.

    `note` goes into a product's timeline if its state changes although no file has come or gone.
    `unsaved` are VALID files that are not in the ledger yet.
    """

    def __init__(
        self, run: Run, names: Collection[str], note: str, unsaved: Sequence[Entry]
    ) -> None:
        self._run, self._names, self._note, self._now = run, names, note, time.time()
        self._unsaved = unsaved
        self._whereabouts = Whereabouts(run.config, run.name, run.stop)
        self._acquired: list[Entry] = []
        self._changed: list[Entry] = []
        # These entries have been superseded, and their folder inventories can be dropped.
        self._outdated: list[Entry] = []
        # These entries left their product while its request was in flight.
        self._displaced: list[Entry] = []
        # These files were given a product name that belongs to another chain.
        self._refused: list[Entry] = []
        self._invalid: list[TrackedProduct] = []
        self.scheduled: list[WithFiles] = []  # These products are ready for their SIP.
        self.has_folders = False
        with run.db.read() as connection:
            self._as_found = products.load(connection, self._query(connection))
            members = entries_of(connection, run.name, names)
        for entry in unsaved:
            # An earlier attempt, whose commit was refused, may have changed the state.
            entry.state = FileState.VALID
            members[entry.product or ""].append(entry)

        self._known = {product.name: copy.copy(product) for product in self._as_found}
        self._created = [
            products.new(name=name, chain=run.name, session=run.session, run=run.number)
            for name in names
            if name not in self._known
        ]
        for product in (*self._created, *self._known.values()):
            own = members[product.name]
            if product.chain == run.name or self._take_over(product, own):
                self._assess(product, own)
            else:
                self._refuse(product, own)

    def commit(self, requests: Collection[bytes]) -> bool:
        """Saves the changes and sends the requests, in one transaction.

        Returns False, and saves nothing, if a product has changed since it was read.
        """
        run = self._run
        with run.write("products") as connection:
            if (
                products.load(connection, self._query(connection).with_for_update())
                != self._as_found
            ):
                return False
            products.add(connection, self._created)
            products.save_changes(connection, self._as_found, self._known.values())
            self._save_files(connection)
            self._tell(connection)
            mailbox.send(connection, mailbox.Topic.REQUESTS, requests, lane=run.name)
        for product in self._invalid:
            events.warning("product.invalid", product.error or "", **product.log_fields())
        for entry in self._outdated:
            if entry.error:
                run.note_loss(entry)
        run.tally.displaced += [entry.id for entry in self._displaced]
        for entry in self._refused:
            run.fail(entry.path, entry.state, entry.error or "")
        return True

    def _tell(self, connection: Connection) -> None:
        """Queues the notices and the receipts that these changes call for."""
        config, chain = self._run.config, self._run.name
        notices.of_failures(
            connection, config, [*self._invalid, *(product for product, _ in self.scheduled)]
        )
        notices.ask_for_receipts_of_files(connection, config, chain, self._refused)
        # A product is archived with no new request if the same files come again, or if the file
        # that it was rejected for is taken away.
        again = {entry.product for entry in self._acquired}
        again |= {
            product.name for product in self._as_found if product.sip_state != SipState.INGESTED
        }
        archived = (
            product for product in self._known.values() if product.sip_state == SipState.INGESTED
        )
        notices.ask_for_receipts(
            connection, config, [product for product in archived if product.name in again]
        )
        for own, lasts in ((self._refused, True), (self._outdated, False)):
            failed = (Failure(entry.path, entry.state, entry.error) for entry in own if entry.error)
            notices.of_files(connection, config, chain, failed, lasts)

    def _query(self, connection: Connection) -> queries.AnySelect:
        chosen = queries.among(connection, products.c.name, self._names)
        return products.query.where(chosen).order_by(products.c.id)

    def _assess(self, product: TrackedProduct, members: list[Entry]) -> None:
        """Adds a product's new files, takes out the superseded ones, and updates its state."""
        run = self._run
        self._changed += self._whereabouts.follow_the_site(members)
        self._changed += membership.regrouped(members, run.chain)
        leaving, is_carried_on, clash = succession.change(
            product, members, self._whereabouts.look_at(members), run.chain
        )
        if not is_carried_on:
            lifecycle.begin_new_line(product)
        new = [entry for entry in members if entry.state == FileState.VALID]
        for entry in new:
            entry.state = FileState.ACQUIRED
        for entry, reason in leaving:
            entry.state, entry.error = FileState.SUPERSEDED, reason
            self._changed.append(entry)
        if product.has_request_in_flight:
            self._displaced += [entry for entry, reason in leaving if not reason]
        self._acquired += new
        members += self._reinstated(
            product, [entry for entry, why in leaving if why and entry.is_folder]
        )
        # Keep a superseded folder's inventory until the new delivery is complete and has no fault.
        # It is the only list of the files that post-processing removed.
        if not any(entry.found.hold_it_back for entry in new):
            self._outdated += [entry for entry, _ in leaving]
        staying = [entry for entry in members if entry.state == FileState.ACQUIRED]
        note = (
            _listed("acquired", new)
            or _listed("lost", [entry for entry, _ in leaving])
            or self._note
        )
        if lifecycle.assess(product, staying, run.chain, self._now, note, clash):
            product.run = run.number
            if new:
                product.session = run.session
            if product.state == ProductState.INVALID:
                self._invalid.append(product)
        elif new and product.state in (ProductState.ACQUIRING, ProductState.INVALID):
            # The product is still held back, and this run must report that.
            product.run = run.number
        if (
            product.sip_state == SipState.INGESTED
            and run.chain.post_process
            and any(is_remote(entry.root) for entry in new)
        ):
            lifecycle.retry_post_processing(product)  # The same files came under another URL.
        if product.is_ready_for_its_sip:
            self.scheduled.append((product, membership.in_order(staying)))
            self.has_folders |= any(entry.is_folder for entry in staying)

    def _reinstated(self, product: TrackedProduct, withdrawn: list[Entry]) -> list[Entry]:
        """Makes archived folders ACQUIRED again after their faulty redeliveries are removed.

        `withdrawn` are the entries of those redeliveries. Returns the entries that have come back.
        """
        if not (withdrawn and product.archived):
            return []
        with self._run.db.read() as connection:
            own = (entries.c.product == product.name, entries.c.inventory.is_not(None))
            older = entries.load(connection, entries.query.where(*own).order_by(entries.c.id))
        paths = {entry.path for entry in withdrawn}
        back = {
            entry.path: entry
            for entry in older
            if entry.path in paths and entry.key(False) in product.archived
        }
        for entry in back.values():
            entry.state = FileState.ACQUIRED
        self._changed += back.values()
        return list(back.values())

    def _take_over(self, product: TrackedProduct, members: list[Entry]) -> bool:
        """Takes over a product of a chain that has left chains.yaml, if this is that chain renamed.

        The evidence is a shared scan path, a shared file, or a restored entry whose scan path does
        not exist. Returns True if the product was taken over, and adds its files to `members`.
        """
        run = self._run
        if product.chain in run.config.chains:
            return False
        with run.db.read() as connection:
            former = entries_of(connection, product.chain, [product.name])[product.name]
        self._whereabouts.follow_the_site(former)
        has_same_folder = not {entry.root for entry in former}.isdisjoint(run.chain.all_roots)
        has_same_file = not {entry.key(False) for entry in former}.isdisjoint(
            entry.key(False) for entry in members
        )
        # A record has the chain's name and the scan paths from the day when it was stored. Both may
        # have changed since.
        has_moved_on = any(
            entry.is_restored and not (is_remote(entry.root) or os.path.isdir(entry.root))
            for entry in former
        )
        if not (has_same_folder or has_same_file or has_moved_on):
            return False
        for entry in former:
            entry.chain = run.name
        self._changed += former
        members += former
        lifecycle.pass_to_chain(product, run.name, self._now)
        return True

    def _refuse(self, product: TrackedProduct, members: list[Entry]) -> None:
        """Fails the files, because their product's name belongs to another chain."""
        if product.chain in self._run.config.chains:
            other_way = "If the product should be this chain's, split that one with `formerly`."
        else:
            other_way = f"If it is that chain renamed, set `formerly: {product.chain}`."
        for entry in members:
            entry.state = FileState.ERROR
            entry.error = (
                f'the product name "{product.name}" belongs to chain {product.chain}. '
                f"Give this chain's names a prefix. {other_way}"
            )
        self._changed += members
        self._refused += members

    def _save_files(self, connection: Connection) -> None:
        changed = {entry.id: entry for entry in self._changed if entry.id}
        entries.add(connection, self._unsaved)
        entries.save(
            connection, changed.values(), "chain", "kind", "root", "path", "state", "error"
        )
        inventory.drop(connection, self._outdated)
        if ids := [entry.id for entry in self._acquired if entry.id]:
            chosen = queries.among(connection, entries.c.id, ids)
            connection.execute(entries.update().where(chosen).values(state=FileState.ACQUIRED))
        if self._acquired or self._unsaved:
            self._run.count(connection, scanned=len(self._unsaved), acquired=len(self._acquired))


def names_with_valid_files(run: Run) -> list[str]:
    """Returns the product names of the next batch of VALID files, or nothing if none is left."""
    is_valid = (entries.c.chain == run.name, entries.c.state == FileState.VALID)
    query = select(entries.c.product).where(*is_valid).order_by(entries.c.id)
    with run.db.read() as connection:
        found = rows.fetch(connection, query.limit(batches.MOST_ITEMS))
    return list(dict.fromkeys(name for (name,) in found))


def names_of(run: Run, *where: queries.Condition) -> Iterator[list[str]]:
    """Yields, in batches, the names of the chain's products that meet the conditions."""
    query = select(products.c.id, products.c.name).where(products.c.chain == run.name, *where)
    for page in queries.pages(run.db, query, products.c.id):
        yield [row.name for row in page]


def entries_of(
    connection: Connection, chain: str, names: Collection[str]
) -> dict[str, list[Entry]]:
    """Returns, by product name, the files that are in each product or are about to join it."""
    query = entries.query.where(
        queries.among(connection, entries.c.product, names), entries.c.state != FileState.SUPERSEDED
    )
    by_product = defaultdict(list)
    for entry in entries.load(connection, query):
        if entry.product and entry.chain == chain and entry.state in _IN_PRODUCT:
            by_product[entry.product].append(entry)
    return by_product


def _listed(verb: str, members: list[Entry]) -> str:
    return f"{verb} {first_few(sorted([entry.name for entry in members]))}" if members else ""
