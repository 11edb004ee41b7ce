"""Reads from the archive's records which versions a product has, and which files each had."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from dataprovider.acquisition.context import ArchivedVersion
from dataprovider.acquisition.folders import removed
from dataprovider.acquisition.folders.inventory import Inventory, Member
from dataprovider.acquisition.ledger.entry import (
    FROM_A_RECORD,
    Entry,
    FolderRemarks,
    entries,
    key_of,
)
from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.products.product import digest_of
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.content import mime
from dataprovider.formats import json
from dataprovider.names import below, from_text, is_within, last_part, path_of
from dataprovider.oais import file_tree, observed, urn
from dataprovider.oais.acquired import BEFORE_FORMAT_2, AcquiredFile, AcquiredProduct
from dataprovider.oais.metadata import CONTENT_DIGEST
from dataprovider.oais.vocabulary import DataType
from dataprovider.places import is_remote


class ProductVersion(NamedTuple):
    """A version that a chain made, with the chain's own description of the product."""

    record: ArchivedVersion
    product: AcquiredProduct
    chain: str  # This is the chain's current name, which may differ from the one in the record.

    @property
    def sip_id(self) -> str:
        return str(self.record.aip["sipId"])

    @property
    def number(self) -> int:
        return int(self.record.aip["version"])

    @property
    def session(self) -> str:
        return str(self.record.metadata["session"])

    def is_in_line_with(self, sip_id: str | None) -> bool:
        """Returns True if that SIP has this version's provider id, or if `sip_id` is no URN.

        A product's versions may have different provider ids, because a plugin can change the id.
        """
        other = urn.parse(sip_id or "")
        return other is None or other[0] == urn.uuid_of(self.record.aip["providerId"])

    def for_lifecycle(self, members: Sequence[Entry], chain: Chain | None) -> lifecycle.Version:
        return lifecycle.Version(
            self.record.request_id,
            self.sip_id,
            self.product.origin,
            lifecycle.keys_of(members, bool(chain and chain.reference)),
            observed.period_of(self.record.aip),
            self.record.is_deleted,
        )


def by_product(
    records: Iterable[ArchivedVersion], config: Config
) -> dict[str, list[ProductVersion]]:
    """Groups versions by their product's name. Versions that no chain made are left out."""
    found = defaultdict(list)
    for record in records:
        chain = config.name_now(record.metadata["sessionOwner"])
        product = AcquiredProduct.in_metadata(record.metadata)
        if not (product and product.files):
            inferred = _inferred_product(record, config.chains.get(chain), config)
            product = inferred and (product or inferred)._replace(files=inferred.files)
        if product:
            found[product.name].append(ProductVersion(record, product, chain))
    return dict(found)


def entries_of(version: ProductVersion, config: Config) -> list[Entry]:
    """Makes new ACQUIRED entries for the files of a version."""
    chain, record = config.chains.get(version.chain), version.record
    wanted = {file.checksum for file in version.product.files}
    contents = file_tree.contents_of(record.aip)
    every = ((content["dataObject"]["checksum"].lower(), content) for content in contents)
    described = {checksum: content for checksum, content in every if checksum in wanted}
    members = []
    for file in version.product.files:
        content = described.get(file.checksum)
        syntax = json.member(content, "representationInformation", "syntax") or {}
        # Any client can write a record. It must not point post-processing outside a scan path.
        is_inside = is_within(file.path, file.root) or is_within(file.path, str(config.work_dir))
        entry = entries.new(
            chain=version.chain,
            kind=file.kind,
            root=file.root if is_inside else os.path.dirname(file.path),
            path=file.path,
            size=file.size,
            mtime_ns=file.mtime_ns,
            ctime_ns=FROM_A_RECORD,
            seen_at=record.changed_at,
            session=version.session,
            state=FileState.ACQUIRED,
            product=version.product.name,
            checksum=file.checksum,
            data_type=json.member(content, "dataObject", "regardsDataType") or DataType.RAWDATA,
            mime_type=syntax.get("mimeType") or mime.UNKNOWN,
            width=syntax.get("width"),
            height=syntax.get("height"),
            removed=may_be_removed(file.path, chain),
        )
        if file.files is not None:
            entry.outline, entry.findings = "", FolderRemarks(file.files).to_bytes()
            entry.inventory = _inventory(file.path, record).to_bytes()
        members.append(entry)
    return members


def note_removed_files(
    connection: Connection, members: Iterable[Entry], chain: Chain | None
) -> None:
    """Records the files that have gone from these restored folders as removed by post-processing.

    The next version then keeps those files. Otherwise it would look as if the sender had removed
    them.
    """
    if not (chain and chain.post_process):
        return
    for folder in members:
        keys = [
            removed.key_of_member(path, member.checksum)
            for path, member in Inventory.from_bytes(folder.inventory).members.items()
            if may_be_removed(f"{folder.path}/{path}", chain)
        ]
        removed.note(connection, folder.path, keys)


def may_be_removed(path: str, chain: Chain | None) -> bool:
    """Returns True if the chain's post-processing may have removed the file.

    For a remote file the answer comes from the configuration, and the server is not asked. The next
    scan sees which files are still there.
    """
    if is_remote(path):
        return bool(chain and chain.removes_sources)
    return bool(chain and chain.post_process) and not os.path.lexists(path)


def _inventory(folder: str, version: ArchivedVersion) -> Inventory:
    """Rebuilds the list of a folder's files from a version's record."""
    name, members = last_part(folder), {}
    for entry in file_tree.contents_of(version.aip):
        data_object, syntax = entry["dataObject"], entry["representationInformation"]["syntax"]
        if path := below(from_text(data_object.get("path") or ""), name):
            member = Member(data_object.get("fileSize") or 0, 0, 0, data_object["checksum"].lower())
            member.mime_type, members[path] = syntax["mimeType"], member
            if syntax.get("width") and syntax.get("height"):
                member.dimensions = syntax["width"], syntax["height"]
    # A deleted version's AIP lists no files, but the record still says where they were copied from.
    if version.is_deleted:
        for url, size, checksum in version.sources:
            if path := below(path_of(url) or "", folder):
                members[path] = Member(size, 0, 0, checksum)
    empty = (below(from_text(path), name) for path in file_tree.empty_folders(version.aip))
    return Inventory(members, sorted(filter(None, empty)))


def _inferred_product(
    version: ArchivedVersion, chain: Chain | None, config: Config
) -> AcquiredProduct | None:
    """Infers a product's files from their source URLs, for a record that does not list them.

    Returns None unless the content digest in the request confirms the result.
    """
    files, types = [], {}
    sources, copied = list(version.sources), {checksum for _, _, checksum in version.sources}
    for data_object in (entry["dataObject"] for entry in file_tree.contents_of(version.aip)):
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
        keys = tuple(sorted(key_of(file.checksum, file.path, is_reference) for file in files))
        if digest_of(keys) == version.metadata.get(CONTENT_DIGEST):
            return AcquiredProduct(version.aip["providerId"], BEFORE_FORMAT_2, None, files)
    return None


def _kind_and_root(path: str, data_type: str | None, chain: Chain | None) -> tuple[str, str]:
    """Guesses a file's kind and scan path, preferring the kinds that have its data type."""
    kinds = sorted(chain.files.items() if chain else (), key=lambda it: it[1].type != data_type)
    for name, kind in kinds:
        for root in kind.roots:
            if is_within(path, root) and kind.may_take(root, path):
                return name, root
    return kinds[0][0] if kinds else "", os.path.dirname(path)
