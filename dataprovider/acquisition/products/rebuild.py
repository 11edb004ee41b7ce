"""Restores products and their ledger entries from the archive's records, for `rebuild`."""

import time

from sqlalchemy import Connection

from dataprovider.acquisition import control
from dataprovider.acquisition.context import ArchivedVersion
from dataprovider.acquisition.ledger.entry import ROLLED_BACK, Entry, entries
from dataprovider.acquisition.products import archived, lifecycle, membership, rollback
from dataprovider.acquisition.products.archived import ProductVersion
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.bus.messages import UNDELETED, Answer, Response
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.oais import urn
from dataprovider.oais.acquired import BEFORE_FORMAT_2


def restore_products(db: Database, config: Config, records: list[ArchivedVersion]) -> None:
    """Creates or updates the products that the records describe.

    `records` must have all versions of each of its provider ids, the oldest first. Each product is
    first set to its newest version. If that version is deleted, the product is then rolled back.
    """
    versions = archived.by_product(records, config)
    newest = {name: own[-1] for name, own in versions.items()}
    control.register(db, dict.fromkeys(version.chain for version in newest.values()))
    with db.write("products") as connection:
        remade: dict[str, list[Entry]] = {}
        named = queries.among(connection, products.c.name, versions)
        with products.editing(connection, named) as known:
            for product in known:
                version, answer = newest.pop(product.name), product.answer
                if _catch_up(product, version, config):
                    _forget_files(connection, product.name)
                    remade[product.name] = _remake(connection, product, version, config)
                elif product.answer != answer:
                    # The database missed the answer, so it missed any post-processing too.
                    members = archived.entries_of(version, config)
                    archived.note_removed_files(
                        connection, members, config.chains.get(version.chain)
                    )
        made = []
        for name, version in newest.items():
            if not _is_known_by_another_name(connection, version):
                made.append(product := products.new(name=name, chain="", session="", run=0))
                remade[name] = _remake(connection, product, version, config)
        products.add(connection, made)
        entries.add(connection, [entry for members in remade.values() for entry in members])
        rollback.follow(connection, config, versions)
        for name in remade:
            _withdraw_unwanted_files(connection, versions[name], config)


def _catch_up(product: TrackedProduct, version: ProductVersion, config: Config) -> bool:
    """Applies the answers that a product missed, if the version is the one that it last sent.

    Returns True if the version is newer than the product, which must then be remade from it.
    """
    record, chain = version.record, config.chains.get(product.chain)
    if product.request_id == record.request_id or (
        product.sip_id == version.sip_id and product.sent == product.archived
    ):
        is_back = product.answer == SipState.DELETED and not record.is_deleted
        note = [f"{UNDELETED} as the storages show"] if is_back else []
        for answer in [Answer.SUCCESS, Answer.DELETED] if record.is_deleted else [Answer.SUCCESS]:
            response = Response(record.request_id, None, answer, version.sip_id, note)
            lifecycle.hear(product, response, chain, time.time())
        return False
    if (known := urn.parse(product.sip_id or "")) is None:
        return True
    is_later = record.changed_at > product.changed_at
    if not version.is_in_line_with(product.sip_id):
        return is_later
    # A product that has changed since a higher version was deleted has been rolled back from it.
    return version.number > known[1] and (is_later or not record.is_deleted)


def _forget_files(connection: Connection, name: str) -> None:
    """Takes all of a product's files out of it, before the product is remade from a record.

    The next scan finds again any file that is still on the disk and is not in the record.
    """
    own = entries.c.product == name
    connection.execute(entries.delete().where(own, entries.c.state == FileState.VALID))
    known = entries.c.state.in_([FileState.ACQUIRED, FileState.WITHDRAWN])
    older = entries.update().where(own, known)
    connection.execute(older.values(state=FileState.SUPERSEDED, error=None, inventory=None))


def _remake(
    connection: Connection, product: TrackedProduct, version: ProductVersion, config: Config
) -> list[Entry]:
    """Resets a product to a version. Returns its files, which the caller must add to the ledger."""
    chain, members = config.chains.get(version.chain), archived.entries_of(version, config)
    archived.note_removed_files(connection, members, chain)
    if chain:
        membership.regrouped(members, chain)
    product.chain, product.session = version.chain, version.session
    lifecycle.become(
        product,
        version.for_lifecycle(members, chain),
        members,
        chain,
        time.time(),
        f"restored from the record of {version.sip_id}",
        needs_post_processing=not all(entry.removed for entry in members),
    )
    return members


def _withdraw_unwanted_files(
    connection: Connection, versions: list[ProductVersion], config: Config
) -> None:
    """Keeps the next scan from archiving again what an operator has rolled back."""
    unwanted = rollback.unwanted(versions)
    if not unwanted:
        return
    own = entries.query.where(entries.c.product == versions[0].product.name)
    known = [
        entry for entry in entries.load(connection, own) if entry.state != FileState.SUPERSEDED
    ]
    contents = {(entry.path, entry.checksum) for entry in known}
    paths = {entry.path for entry in known if entry.state == FileState.WITHDRAWN}
    # Go from the newest version, since that is the content that lies at each path.
    for version in reversed(unwanted):
        for entry in archived.entries_of(version, config):
            if not (
                entry.removed or entry.path in paths or (entry.path, entry.checksum) in contents
            ):
                entry.state, entry.error = FileState.WITHDRAWN, ROLLED_BACK
                entries.add(connection, [entry])
                paths.add(entry.path)


def _is_known_by_another_name(connection: Connection, version: ProductVersion) -> bool:
    """Returns True if the chain already has this version's first file in another product.

    A record of format 1 has only the provider id, and a plugin may have made that differ from the
    product's name.
    """
    if version.product.origin != BEFORE_FORMAT_2 or not version.product.files:
        return False
    query = entries.query.where(entries.c.path == version.product.files[0].path)
    return any(
        entry.chain == version.chain and entry.state == FileState.ACQUIRED
        for entry in entries.load(connection, query)
    )
