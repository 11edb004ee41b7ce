"""What each versioning mode makes of a request, and of the versions before it. No I/O."""

from collections.abc import Collection

from dataprovider.archive.errors import Code
from dataprovider.archive.record import Record, StoredFile
from dataprovider.ingest.job import Job
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais import urn
from dataprovider.oais.acquired import BEFORE_FORMAT_2, AcquiredProduct
from dataprovider.oais.metadata import CONTENT_DIGEST
from dataprovider.oais.vocabulary import VersioningMode


def ending(mode: str, versions: list[int]) -> tuple[RequestState, str] | None:
    """The end that a request comes to without being stored. A first version always goes on."""
    if versions and mode == VersioningMode.IGNORE:
        reason = f"V{max(versions)} is archived, and the versioning mode is IGNORE."
        return RequestState.IGNORED, Code.IGNORED.says(reason)
    if versions and mode == VersioningMode.MANUAL:
        reason = f"V{max(versions)} is archived, so an operator must decide."
        return RequestState.WAITING_VERSIONING_MODE, Code.WAITING_VERSIONING_MODE.says(reason)
    return None


def replaced(job: Job, chain_names: Collection[str]) -> list[int]:
    """Returns the versions that a request takes the place of. None was submitted after it.

    A client or an operator who says REPLACE means all the earlier ones. A chain says it of every
    product, blindly, so there it is only those that the same product made, and knew of.
    `chain_names` are all the names of the chain that sent the request, and none for a client.
    """
    earlier = [record for record in job.older if record.version not in job.submitted_later]
    if not earlier:
        return []
    product = AcquiredProduct.in_metadata(job.raw_metadata)
    if product is None and chain_names and job.raw_metadata.get(CONTENT_DIGEST):
        product = AcquiredProduct("", BEFORE_FORMAT_2, earlier[-1].aip["sipId"], [])
    if product is None or job.request.decision:
        return [record.version for record in earlier]
    uuid, known = urn.parse(product.known or "") or ("", 0)
    # The product still has these files, but this version keeps no copy of them.
    stored = [transfer.file for transfer in job.transfers]
    not_kept = {it.checksum for it in product.files} - {file.checksum for file in stored}
    ancestors = _ancestors(known, job.older)
    return [
        record.version
        for record in earlier
        if uuid == job.lineage.uuid
        and record.version <= known
        and _origin(record, {job.request.owner, *chain_names}, known) == product.origin
        and not_kept.isdisjoint(file.checksum for file in record.files)
        and _carries_folders_on(stored, record.files)
        and (record.version in ancestors or _has_a_file_for_each(stored, record.files))
    ]


def _ancestors(known: int, live: list[Record]) -> set[int]:
    """Returns the version that the new one was built on, the one that that was built on, and so on.

    The chain has followed each file from one to the next, also through a change of its name. It
    has not done so for a version that a rollback, or older content on top, has left aside.
    """
    found = {known}
    for record in reversed(live):
        if record.version in found:
            if product := AcquiredProduct.in_metadata(record.metadata):
                found.add((urn.parse(product.known or "") or ("", 0))[1])
            else:  # A record of format 1 does not say, and its release had no rollbacks.
                found.update(range(record.version))
    return found


def _has_a_file_for_each(new: list[StoredFile], old: list[StoredFile]) -> bool:
    """Whether the new version has the bytes of each file, or a file of its name."""
    checksums, names = {file.checksum for file in new}, {file.label for file in new}
    return all(file.checksum in checksums or file.label in names for file in old)


def _carries_folders_on(new: list[StoredFile], old: list[StoredFile]) -> bool:
    """Whether the new version has the bytes of each file of a folder, or a file at its path."""
    checksums = {file.checksum for file in new}
    paths = {file.path.partition("/")[2] for file in new if file.path}  # a folder may be renamed
    return all(
        file.checksum in checksums or file.path.partition("/")[2] in paths
        for file in old
        if file.path
    )


def _origin(record: Record, owners: Collection[str], known: int) -> str | None:
    if product := AcquiredProduct.in_metadata(record.metadata):
        return product.origin
    is_own = record.metadata["sessionOwner"] in owners or record.version == known
    return BEFORE_FORMAT_2 if is_own and record.metadata.get(CONTENT_DIGEST) else None
