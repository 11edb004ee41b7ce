"""Keeps each product in step with its latest live version: the latest that is not deleted.

That version changes with no new delivery when an operator deletes or undeletes a version, or has an
old request stored. The product then gets that version's files back, so that it can be redescribed,
and so that the next partial delivery is added to them.
"""

import time
from collections.abc import Mapping

from sqlalchemy import Connection

from dataprovider import clock
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.folders import inventory
from dataprovider.acquisition.ledger import ledger
from dataprovider.acquisition.ledger.entry import ROLLED_BACK, Entry, entries
from dataprovider.acquisition.products import archived, lifecycle, membership
from dataprovider.acquisition.products.archived import ProductVersion
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.oais import observed

_HAS_NO_SIP_YET = (SipState.NOT_SCHEDULED, SipState.SCHEDULED, SipState.SCHEDULED_INTERRUPTED)


def follow(
    connection: Connection, config: Config, versions: Mapping[str, list[ProductVersion]]
) -> None:
    """Sets each product to its latest live version, and updates the times that it covers.

    `versions` maps each product's name to its versions, the oldest first.
    """
    old_covers, new_covers = [], []
    with products.editing(
        connection, queries.among(connection, products.c.name, versions)
    ) as found:
        for product in found:
            own = [
                version
                for version in versions[product.name]
                if version.is_in_line_with(product.sip_id)
            ]
            if own:
                _follow(connection, config, product, own)
                # An edit may have changed a version's time, so its cover is made again.
                edited = {version.number for version in _live(own) if version.record.is_edited}
                old_covers += [(product, number) for number in _with_no_successor(own) | edited]
            new_covers += [
                (product.chain, _cover_of(product, version))
                for version in versions[product.name]
                if version.record.expired or not version.record.is_deleted
            ]
    covered.remove(connection, old_covers)
    covered.add(connection, new_covers)


def unwanted(versions: list[ProductVersion]) -> list[ProductVersion]:
    """Returns the versions that an operator has deleted, or has stored older content on top of."""
    if len(versions) == 1:
        return []
    latest = max(_live(versions), key=lambda version: version.number, default=versions[-1])
    return [
        version
        for version in versions
        if (version.record.is_deleted and not version.record.replaced_by)
        or _submitted_at(version) > _submitted_at(latest)
    ]


def _live(versions: list[ProductVersion]) -> list[ProductVersion]:
    return [version for version in versions if not version.record.is_deleted]


def _submitted_at(version: ProductVersion) -> float:
    date = version.record.metadata.get("submissionDate")
    return clock.parse_date(date) if date else 0


def _cover_of(product: TrackedProduct, version: ProductVersion) -> covered.Cover:
    period = version.record.expired or observed.period_of(version.record.aip)
    return covered.of(product.id, version.sip_id, period, version.record.changed_at)


def _with_no_successor(versions: list[ProductVersion]) -> set[int]:
    """Returns the numbers of the deleted versions whose time must not count as covered.

    A replaced version did arrive, so its time is a gap only if its replacement is deleted too. The
    time of an expired version is never a gap.
    """
    gone: set[int] = set()
    for version in reversed(versions):
        is_withdrawn = version.record.is_deleted and not version.record.expired
        if is_withdrawn and version.record.replaced_by in (None, *gone):
            gone.add(version.number)
    return gone


def _follow(
    connection: Connection, config: Config, product: TrackedProduct, versions: list[ProductVersion]
) -> None:
    if not (live := _live(versions)):
        if product.archived and product.sip_id in {version.sip_id for version in versions}:
            lifecycle.lose_the_archived_files(product)
        return
    latest = live[-1]
    # A product is at rest if its last request was stored, and no newer delivery is under way.
    is_at_rest = product.was_stored and not product.has_moved_on
    if latest.sip_id == product.sip_id and product.archived:
        if is_at_rest and product.origin is None:
            lifecycle.resume_line(product, latest.product.origin)
        if is_at_rest and latest.record.is_edited:
            lifecycle.correct_period(product, observed.period_of(latest.record.aip))
        return
    if not product.was_stored and latest.record.request_id in (product.request_id, product.repeats):
        return  # The answer to its own request is on the way.
    change = _Change(connection, config, product, latest)
    if is_at_rest:
        change.become_the_version()
    else:
        change.put_it_under_the_newer_delivery()


class _Change:
    """Changes one product, and its files in the ledger, to another version."""

    def __init__(
        self, connection: Connection, config: Config, product: TrackedProduct, to: ProductVersion
    ) -> None:
        self._connection, self._product = connection, product
        self._chain, self._now = config.chains.get(product.chain), time.time()
        self._note = f"V{to.number} is now its latest version"
        self._session = to.session
        self._wanted = archived.entries_of(to, config)
        self._version = to.for_lifecycle(self._wanted, self._chain)
        own = entries.query.where(entries.c.product == product.name).order_by(entries.c.id)
        self._known = entries.load(connection, own)

    def become_the_version(self) -> None:
        """Gives the product exactly the files of the version, and takes the others out."""
        acquired, withdrawn = (
            self._in_state(FileState.ACQUIRED),
            self._in_state(FileState.WITHDRAWN),
        )
        stayed, came_back = [], []
        for wanted in self._wanted:
            if same := self._take(wanted, acquired):
                stayed.append(same)
            else:
                came_back.append(self._take(wanted, withdrawn) or self._restored(wanted))
        members = [*stayed, *came_back]
        # If a path already has a WITHDRAWN entry, the file there has that entry's content. So the
        # entry that leaves here need not be withdrawn.
        taken = {entry.path for entry in withdrawn}
        for entry in acquired:
            if entry.removed or entry.path in taken:
                entry.state = FileState.SUPERSEDED
            else:
                entry.state, entry.error = FileState.WITHDRAWN, ROLLED_BACK
        self._save(members, left=acquired)
        occupied = {entry.path for entry in self._in_state(FileState.WITHDRAWN)}
        has_sources_back = any(not (entry.removed or entry.path in occupied) for entry in came_back)
        self._product.session = self._session
        lifecycle.become(
            self._product,
            self._version,
            members,
            self._chain,
            self._now,
            self._note,
            needs_post_processing=has_sources_back,
        )

    def put_it_under_the_newer_delivery(self) -> None:
        """Makes the version the base of a newer delivery that is still under way.

        The delivery may have inherited files from another version, whose sources post-processing
        has removed. It cannot have those files, so they are exchanged for this version's files of
        the same kinds.
        """
        product = self._product
        lifecycle.build_on(product, self._version, self._now, self._note)
        acquired = self._in_state(FileState.ACQUIRED)
        lost = [
            entry
            for entry in acquired
            if entry.removed and self._key(entry) not in self._version.keys
        ]
        if product.has_request_in_flight or not lost:
            return
        for entry in lost:
            entry.state = FileState.SUPERSEDED
        members = self._in_state(FileState.ACQUIRED)
        kinds, paths = {entry.kind for entry in lost}, {entry.path for entry in members}
        members += [
            self._restored(wanted)
            for wanted in self._wanted
            if wanted.kind in kinds and wanted.path not in paths
        ]
        self._save(members, left=lost)
        if self._chain and product.sip_state in _HAS_NO_SIP_YET:
            lifecycle.assess(product, members, self._chain, self._now, self._note)

    def _in_state(self, state: FileState) -> list[Entry]:
        return [entry for entry in self._known if entry.state == state]

    def _key(self, entry: Entry) -> str:
        return entry.key(is_reference=bool(self._chain and self._chain.reference))

    def _take(self, wanted: Entry, known: list[Entry]) -> Entry | None:
        """Removes and returns the entry in `known` for the same file, or returns None.

        The paths need not be equal, because the file's folder may have moved.
        """
        alike = [entry for entry in known if entry.checksum == wanted.checksum]
        alike = [entry for entry in alike if self._key(entry) == self._key(wanted)]
        if not alike:
            return None
        known.remove(same := max(alike, key=lambda entry: (entry.path == wanted.path, entry.id)))
        return same

    def _restored(self, wanted: Entry) -> Entry:
        """Completes an entry from the record with what the ledger still knows of that file."""
        if old := self._take(wanted, self._in_state(FileState.SUPERSEDED)):
            self._known.remove(old)
            wanted.id, wanted.root, wanted.path = old.id, old.root, old.path
            wanted.companions = old.companions
            wanted.removed = old.removed or archived.may_be_removed(old.path, self._chain)
        archived.note_removed_files(self._connection, [wanted], self._chain)
        return wanted

    def _save(self, members: list[Entry], left: list[Entry]) -> None:
        for entry in members:
            entry.chain, entry.state, entry.error = self._product.chain, FileState.ACQUIRED, None
        if self._chain:
            membership.regrouped(members, self._chain)
        ledger.save(self._connection, [*members, *left])
        inventory.drop(
            self._connection, [entry for entry in left if entry.state == FileState.SUPERSEDED]
        )
