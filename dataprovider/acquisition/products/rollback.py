"""Makes each product the latest of its versions that is live.

That version changes with no new delivery when an operator deletes or undeletes one, or has an old
request stored. The product then gets that version's files back, so that it can be redescribed, and
so that the next partial delivery is added to them.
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
    """Takes the versions of each product by its name, the oldest first."""
    new_covers = []
    with products.editing(
        connection, queries.among(connection, products.c.name, versions)
    ) as found:
        for product in found:
            own = [it for it in versions[product.name] if it.is_in_line_with(product.sip_id)]
            if own:
                _follow(connection, config, product, own)
                covered.remove(connection, product, _with_no_successor(own))
            new_covers += [
                (product.chain, _cover_of(product, version))
                for version in _live(versions[product.name])
            ]
    covered.add(connection, new_covers)


def unwanted(versions: list[ProductVersion]) -> list[ProductVersion]:
    """Returns those that an operator has deleted, or has put older content on top of."""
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
    period = observed.period_of(version.record.aip)
    return covered.of(product.id, version.sip_id, period, version.record.changed_at)


def _with_no_successor(versions: list[ProductVersion]) -> set[int]:
    """Returns the numbers of the deleted versions whose time is no longer covered.

    A replaced version did arrive, so its time is no gap unless what replaced it is deleted too.
    """
    gone: set[int] = set()
    for version in reversed(versions):
        if version.record.is_deleted and version.record.replaced_by in (None, *gone):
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
    is_at_rest = product.was_stored and not product.has_moved_on
    if latest.sip_id == product.sip_id and product.archived:
        if is_at_rest and product.origin is None:
            lifecycle.resume_line(product, latest.product.origin)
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
        # A path that has a withdrawn entry already holds that content, and not the one that leaves.
        taken = {entry.path for entry in withdrawn}
        for entry in acquired:
            if entry.removed or entry.path in taken:
                entry.state = FileState.SUPERSEDED
            else:
                entry.state, entry.error = FileState.WITHDRAWN, ROLLED_BACK
        self._save(members, left=acquired)
        occupied = {entry.path for entry in self._in_state(FileState.WITHDRAWN)}
        has_sources_back = any(not (it.removed or it.path in occupied) for it in came_back)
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
        """Exchanges the files that the delivery took over from another version, and cannot have.

        Those are the files whose sources post-processing has removed.
        """
        product = self._product
        lifecycle.build_on(product, self._version, self._now, self._note)
        acquired = self._in_state(FileState.ACQUIRED)
        lost = [it for it in acquired if it.removed and self._key(it) not in self._version.keys]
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
        """Takes the entry of the same file out of the list. Its folder may have moved since."""
        alike = [it for it in known if it.checksum == wanted.checksum]
        alike = [it for it in alike if self._key(it) == self._key(wanted)]
        if not alike:
            return None
        known.remove(same := max(alike, key=lambda it: (it.path == wanted.path, it.id)))
        return same

    def _restored(self, wanted: Entry) -> Entry:
        """Completes an entry from the record with what the ledger still knows of that file."""
        if old := self._take(wanted, self._in_state(FileState.SUPERSEDED)):
            self._known.remove(old)
            wanted.id, wanted.root, wanted.path = old.id, old.root, old.path
            wanted.companions = old.companions
            wanted.removed = old.removed or archived.may_be_removed(old.path, self._chain)
        archived.note_clearings(self._connection, [wanted], self._chain)
        return wanted

    def _save(self, members: list[Entry], left: list[Entry]) -> None:
        for entry in members:
            entry.chain, entry.state, entry.error = self._product.chain, FileState.ACQUIRED, None
        if self._chain:
            membership.regrouped(members, self._chain)
        ledger.save(self._connection, [*members, *left])
        inventory.drop(self._connection, [it for it in left if it.state == FileState.SUPERSEDED])
