"""Brings products and the ledger in line with what the archive's records say of them."""

import os
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider.acquisition import control
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.files import clearings
from dataprovider.acquisition.files.entry import Entry, Findings, entries, key_of
from dataprovider.acquisition.files.inventory import Inventory, Member
from dataprovider.acquisition.products import lifecycle, membership
from dataprovider.acquisition.products.product import TrackedProduct, digest_of, products
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.bus.messages import UNDELETED, Answer, Response
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.content import mime
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import below, from_text, is_remote, is_within, last_part, path_of
from dataprovider.oais import file_tree, observed, urn
from dataprovider.oais.acquired import BEFORE_FORMAT_2, AcquiredFile, AcquiredProduct
from dataprovider.oais.metadata import CONTENT_DIGEST
from dataprovider.oais.vocabulary import DataType


class ArchivedVersion(NamedTuple):
    request_id: str
    metadata: Json
    aip: Json  # of a deleted version, only its names
    sources: list[tuple[str, int, str]]  # the URL, size and checksum of each file that was copied
    changed_at: float  # when it was stored, or deleted
    is_deleted: bool

    @property
    def chain(self) -> str:
        return str(self.metadata["sessionOwner"])

    @property
    def contents(self) -> Sequence[Json]:
        return file_tree.contents_of(self.aip)


def restore(db: Database, config: Config, versions: list[ArchivedVersion]) -> None:
    """The versions of each provider id come oldest first. Those that no chain made are left out."""
    latest, every = {}, []
    for version in versions:
        told = AcquiredProduct.in_metadata(version.metadata)
        if not (told and told.files):
            worked_out = _worked_out(version, config)
            told = worked_out and (told or worked_out)._replace(files=worked_out.files)
        if told:
            latest[told.name] = (told, version)
            every += [] if version.is_deleted else [(told.name, version)]
    control.register(db, dict.fromkeys(version.chain for _, version in latest.values()))
    with db.write("products") as connection:
        new = []
        with products.editing(
            connection, queries.among(connection, products.c.name, latest)
        ) as known:
            for product in known:
                told, version = latest.pop(product.name)
                answer = product.answer
                if (is_beyond := _catch_up(product, version, config)) or product.answer != answer:
                    _note_clearings(connection, told, version, config)
                if is_beyond:
                    _forget_files(connection, told.name)
                    new += _remake(product, told, version, config)
        missing = [it for it in latest.values() if not _is_known_by_another_name(connection, *it)]
        made = [products.new(name=told.name, chain="", session="", run=0) for told, _ in missing]
        for product, (told, version) in zip(made, missing, strict=True):
            _note_clearings(connection, told, version, config)
            new += _remake(product, told, version, config)
        products.add(connection, made)
        entries.add(connection, new)
        _note_coverage(connection, every)


def _note_coverage(connection: Connection, live: list[tuple[str, ArchivedVersion]]) -> None:
    named = queries.among(connection, products.c.name, {name for name, _ in live})
    ids = {
        name: it
        for name, it in connection.execute(select(products.c.name, products.c.id).where(named))
    }
    covered.add(
        connection,
        (
            (
                it.chain,
                covered.of(ids[name], it.aip["sipId"], observed.period_of(it.aip), it.changed_at),
            )
            for name, it in live
            if name in ids
        ),
    )


def _catch_up(product: TrackedProduct, version: ArchivedVersion, config: Config) -> bool:
    """Tells it the answers that it missed. Returns whether the version is beyond all it knows."""
    sip_id, chain = version.aip["sipId"], config.chains.get(product.chain)
    if product.request_id == version.request_id or (
        product.sip_id == sip_id and product.sent == product.archived
    ):
        is_back = product.answer == SipState.DELETED and not version.is_deleted
        note = [f"{UNDELETED} as the storages show"] if is_back else []
        for answer in [Answer.SUCCESS, *[Answer.DELETED] * version.is_deleted]:
            lifecycle.hear(
                product,
                Response(version.request_id, None, answer, sip_id, note),
                chain,
                time.time(),
            )
        return False
    known, found = urn.parse(product.sip_id or ""), urn.parse(sip_id)
    if known == found and version.is_deleted:
        product.archived, product.origin = (), None
    if known and found and known[0] == found[0]:
        return found[1] > known[1]
    return known is None or version.changed_at > product.changed_at


def _forget_files(connection: Connection, name: str) -> None:
    """Any that is still on the disk, and not in the record, is found by the next scan."""
    own = entries.c.product == name
    connection.execute(entries.delete().where(own, entries.c.state == FileState.VALID))
    older = entries.update().where(own, entries.c.state == FileState.ACQUIRED)
    connection.execute(older.values(state=FileState.SUPERSEDED, inventory=None))


def _remake(
    product: TrackedProduct, told: AcquiredProduct, version: ArchivedVersion, config: Config
) -> list[Entry]:
    chain, now = config.chains.get(version.chain), time.time()
    product.chain, product.session = version.chain, version.metadata["session"]
    members = _entries(product, told, version, config)
    keys = lifecycle.keys_of(members, bool(chain and chain.reference))
    product.contents = product.sent = keys
    product.archived, product.origin = ((), None) if version.is_deleted else (keys, told.origin)
    product.request_id, product.sip_id, product.sip = version.request_id, version.aip["sipId"], None
    product.answer = SipState.DELETED if version.is_deleted else SipState.INGESTED
    product.state = ProductState.FINISHED
    product.sip_state = SipState.SUBMITTED
    product.error = None
    product.missing, product.due, product.held_until = (), None, None
    product.observed_from, product.observed_to = observed.period_of(version.aip) or (None, None)
    note = f"restored from the record of {product.sip_id}"
    if chain:
        membership.regrouped(members, chain)
        lifecycle.assess(product, members, chain, now, note)
        if product.sip_state == SipState.INGESTED and all(it.removed for it in members):
            product.due = None  # its post-processing is done
    else:
        product.sip_state = product.answer
        product.record(now, note)
    return members


def _entries(
    product: TrackedProduct, told: AcquiredProduct, version: ArchivedVersion, config: Config
) -> list[Entry]:
    chain = config.chains.get(version.chain)
    wanted = {file.checksum for file in told.files}
    every = ((it["dataObject"]["checksum"].lower(), it) for it in version.contents)
    described = {checksum: it for checksum, it in every if checksum in wanted}
    members = []
    for file in told.files:
        entry = described.get(file.checksum)
        syntax = json.member(entry, "representationInformation", "syntax") or {}
        # Any client can write a record. It must not point post-processing outside a scan path.
        is_inside = is_within(file.path, file.root) or is_within(file.path, str(config.work_dir))
        members.append(
            entries.new(
                chain=product.chain,
                kind=file.kind,
                root=file.root if is_inside else os.path.dirname(file.path),
                path=file.path,
                size=file.size,
                mtime_ns=file.mtime_ns,
                ctime_ns=0,
                seen_at=version.changed_at,
                session=product.session,
                state=FileState.ACQUIRED,
                product=product.name,
                checksum=file.checksum,
                data_type=json.member(entry, "dataObject", "regardsDataType") or DataType.RAWDATA,
                mime_type=syntax.get("mimeType") or mime.UNKNOWN,
                width=syntax.get("width"),
                height=syntax.get("height"),
                removed=_may_be_removed(file.path, chain),
            )
        )
        if file.files is not None:
            members[-1].outline, members[-1].findings = "", Findings(file.files).to_bytes()
            members[-1].inventory = _inventory(file.path, version).to_bytes()
    return members


def _may_be_removed(path: str, chain: Chain | None) -> bool:
    """No server is asked. The next scan sees what is still there."""
    if is_remote(path):
        return bool(chain and chain.removes_sources)
    return bool(chain and chain.post_process) and not os.path.lexists(path)


def _inventory(folder: str, version: ArchivedVersion) -> Inventory:
    name, members = last_part(folder), {}
    for entry in version.contents:
        data_object, syntax = entry["dataObject"], entry["representationInformation"]["syntax"]
        if path := below(from_text(data_object.get("path") or ""), name):
            member = Member(data_object.get("fileSize") or 0, 0, 0, data_object["checksum"].lower())
            member.mime_type, members[path] = syntax["mimeType"], member
            if syntax.get("width") and syntax.get("height"):
                member.dimensions = syntax["width"], syntax["height"]
    for url, size, checksum in version.sources if version.is_deleted else ():
        if path := below(path_of(url) or "", folder):
            members[path] = Member(size, 0, 0, checksum)
    empty = (below(from_text(path), name) for path in file_tree.empty_folders(version.aip))
    return Inventory(members, sorted(filter(None, empty)))


def _note_clearings(
    connection: Connection, told: AcquiredProduct, version: ArchivedVersion, config: Config
) -> None:
    """The database has missed its post-processing, so any file that has gone may be our doing."""
    chain = config.chains.get(version.chain)
    for folder in told.files if chain and chain.post_process else ():
        members = _inventory(folder.path, version).members if folder.files else {}
        gone = (it for it in members.items() if _may_be_removed(f"{folder.path}/{it[0]}", chain))
        keys = [clearings.key_of_member(path, member.checksum) for path, member in gone]
        clearings.note(connection, folder.path, keys)


def _worked_out(version: ArchivedVersion, config: Config) -> AcquiredProduct | None:
    """From where the files were copied, if the request's digest shows that to be right."""
    chain, files, types = config.chains.get(version.chain), [], {}
    sources, copied = list(version.sources), {checksum for _, _, checksum in version.sources}
    for data_object in (entry["dataObject"] for entry in version.contents):
        types[checksum := data_object["checksum"].lower()] = data_object["regardsDataType"]
        if checksum not in copied:
            sources.append(
                (data_object["locations"][0]["url"], data_object.get("fileSize") or 0, checksum)
            )
    for url, size, checksum in sources:
        if (path := path_of(url)) and not is_within(path, str(config.work_dir)):
            kind, root = _kind_and_root(path, types.get(checksum), chain)
            files.append(AcquiredFile(kind, root, path, size, 0, checksum))
    for is_reference in (False, True):
        keys = tuple(sorted(key_of(it.checksum, it.path, is_reference) for it in files))
        if digest_of(keys) == version.metadata.get(CONTENT_DIGEST):
            return AcquiredProduct(version.aip["providerId"], BEFORE_FORMAT_2, None, files)
    return None


def _kind_and_root(path: str, data_type: str | None, chain: Chain | None) -> tuple[str, str]:
    kinds = sorted(chain.files.items() if chain else (), key=lambda it: it[1].type != data_type)
    for name, kind in kinds:
        for root in kind.roots:
            if is_within(path, root) and kind.may_take(root, path):
                return name, root
    return kinds[0][0] if kinds else "", os.path.dirname(path)


def _is_known_by_another_name(
    connection: Connection, told: AcquiredProduct, version: ArchivedVersion
) -> bool:
    """Format 1 has only the provider id, which a plugin may have set to something else."""
    if told.origin != BEFORE_FORMAT_2 or not told.files:
        return False
    query = entries.query.where(entries.c.path == told.files[0].path)
    found = entries.load(connection, query)
    return any(it.chain == version.chain and it.state == FileState.ACQUIRED for it in found)
