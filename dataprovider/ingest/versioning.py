"""Decides what each versioning mode does with a request and with earlier versions.

These functions do no I/O.
"""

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
    """Returns the state and the reason if the mode keeps a request from being stored, or None.

    A first version is stored in every mode.
    """
    if versions and mode == VersioningMode.IGNORE:
        reason = f"V{max(versions)} is archived, and the versioning mode is IGNORE."
        return RequestState.IGNORED, Code.IGNORED.says(reason)
    if versions and mode == VersioningMode.MANUAL:
        reason = f"V{max(versions)} is archived, so an operator must decide."
        return RequestState.WAITING_VERSIONING_MODE, Code.WAITING_VERSIONING_MODE.says(reason)
    return None


def replaced(job: Job, chain_names: Collection[str]) -> list[int]:
    """Returns the numbers of the versions that a request replaces.

    A version that is held, or was submitted after the request, is never replaced. A client or an
    operator who says REPLACE means all the earlier versions. A chain says REPLACE for every product
    without looking, so it replaces only versions that the same product made and knew of.

    `chain_names` holds the present and former names of the chain that sent the request. It is empty
    for a client.
    """
    earlier = [
        record
        for record in job.older
        if record.version not in job.submitted_later and not record.hold
    ]
    if not earlier:
        return []
    product = AcquiredProduct.in_metadata(job.raw_metadata)
    if product is None and chain_names and job.raw_metadata.get(CONTENT_DIGEST):
        product = AcquiredProduct("", BEFORE_FORMAT_2, earlier[-1].aip["sipId"], [])
    if product is None or job.request.decision:
        return [record.version for record in earlier]
    uuid, known = urn.parse(product.known or "") or ("", 0)
    # `not_kept` has the checksums of files that the product still has, but this version does not
    # store. A version that holds such a file must stay.
    stored = [transfer.file for transfer in job.transfers]
    not_kept = {file.checksum for file in product.files} - {file.checksum for file in stored}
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
    """Returns the numbers of version `known`, of the version that it was built on, and so on.

    The new version was built on `known`. Along this line, the chain has followed each file from one
    version to the next, even if it was renamed. It has not done so for a version that was bypassed
    by a rollback, or by older content being stored on top.
    """
    found = {known}
    for record in reversed(live):
        if record.version in found:
            if product := AcquiredProduct.in_metadata(record.metadata):
                found.add((urn.parse(product.known or "") or ("", 0))[1])
            else:  # Format 1 does not record this. It had no rollbacks, so all earlier ones count.
                found.update(range(record.version))
    return found


def _has_a_file_for_each(new: list[StoredFile], old: list[StoredFile]) -> bool:
    """Tells whether each old file has a new file with the same checksum or the same name."""
    checksums, names = {file.checksum for file in new}, {file.label for file in new}
    return all(file.checksum in checksums or file.label in names for file in old)


def _carries_folders_on(new: list[StoredFile], old: list[StoredFile]) -> bool:
    """Tells whether each old file in a folder has a new file with the same checksum or path."""
    checksums = {file.checksum for file in new}
    # The name of the top folder is left out, because the folder may have been renamed.
    paths = {file.path.partition("/")[2] for file in new if file.path}
    return all(
        file.checksum in checksums or file.path.partition("/")[2] in paths
        for file in old
        if file.path
    )


def _origin(record: Record, owners: Collection[str], known: int) -> str | None:
    """Returns the id of the line of versions that a record is in, or None if no chain made it.

    A record of format 1 names no origin. It gets `BEFORE_FORMAT_2` if this chain seems to have made
    it, and otherwise None.
    """
    if product := AcquiredProduct.in_metadata(record.metadata):
        return product.origin
    is_own = record.owner in owners or record.version == known
    return BEFORE_FORMAT_2 if is_own and record.metadata.get(CONTENT_DIGEST) else None
