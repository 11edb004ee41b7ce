"""Builds the AIP of a SIP whose files have been stored.

The AIP is made from the SIP's plain JSON and not from its model, so that no member can be lost.
"""

from contextlib import suppress

from pydantic import ValidationError

from dataprovider import calls, clock
from dataprovider.archive.edits import NO_EDITS, Edits, release_date_of, with_release_date
from dataprovider.archive.record import Record
from dataprovider.archive.storage.storages import Storages
from dataprovider.content import images
from dataprovider.errors import Problem
from dataprovider.formats import faults, long_lists
from dataprovider.formats.json import Json, LongList, member
from dataprovider.ingest.job import Job
from dataprovider.oais import file_tree, geometry, urn
from dataprovider.oais.content import locations_of
from dataprovider.oais.package import AIP, as_checked_json
from dataprovider.oais.preservation import with_all_sections
from dataprovider.plugins.arguments import File
from dataprovider.plugins.step import Step

_SUBMITTED_BY = "Submitted by "
_IDENTITY = ("id", "sipId", "providerId", "version", "ipType")


def aip_of(job: Job, tenant: str, uuid: str, storages: Storages, now: float) -> Json:
    """Returns the job's AIP. The job's SIP is changed in place, and becomes that AIP."""
    aip, version = job.sip, job.lineage.highest + 1
    provider_id, ip_type = aip["id"], aip["ipType"].strip().upper()
    aip_id = urn.aip_urn(ip_type, tenant, uuid, version)
    aip.update(type="Feature", id=aip_id, ipType=ip_type, sipId=urn.sip_urn(aip_id))
    aip.update(providerId=provider_id, version=version)
    if aip.setdefault("geometry", None):
        aip["geometry"]["type"] = geometry.type_of(aip["geometry"])

    properties = aip["properties"]
    if contents := file_tree.contents_of(aip):
        properties["contentInformations"] = long_lists.compact(
            _pointing_at_copies(entry, job, index, storages) for index, entry in enumerate(contents)
        )
    properties["pdi"] = with_all_sections(properties.get("pdi"))
    provenance = properties["pdi"]["provenanceInformation"]
    submitted = job.metadata.submission_date
    submitted_at = clock.parse_date(submitted) if submitted else job.request.created_at
    provenance["history"] = [
        *(provenance.get("history") or ()),
        _event("SUBMISSION", f"{_SUBMITTED_BY}{job.request.owner}", submitted_at),
        _event("STORAGE", f"Stored as version {version}", now),
    ]
    return aip


def without_the_submitter(aip: Json) -> Json:
    """Changes an AIP in place, so that its history does not name the session owner."""
    for event in member(aip, "properties", "pdi", "provenanceInformation", "history") or ():
        if event["comment"].startswith(_SUBMITTED_BY):
            event["comment"] = "Submitted"
    return aip


def _event(kind: str, comment: str, moment: float) -> Json:
    return {"type": kind, "comment": comment, "date": clock.iso(moment)}


def _pointing_at_copies(entry: Json, job: Job, index: int, storages: Storages) -> Json:
    """Changes a content information in place so that it lists the stored copies, and returns it.

    If the file is an image and the SIP gives no width, its width and height are added too.
    """
    data_object = entry["dataObject"]
    data_type = data_object["regardsDataType"] = data_object["regardsDataType"].strip().upper()
    transfer = job.transfer_of.get(index)
    references = job.references_of.get(index, []) if transfer else locations_of(data_object)
    data_object["locations"] = references
    data_object.pop("urls", None)
    if transfer is None:
        return entry
    file = transfer.file
    data_object.update(algorithm=file.algorithm, fileSize=file.size)
    data_object["locations"][:0] = [
        {"storage": storage, "url": storages[storage].url(key)} for storage, key in file.copies
    ]
    syntax = entry["representationInformation"]["syntax"]
    is_image = images.may_be_image(syntax["mimeType"], data_type)
    if is_image and transfer.paths and not syntax.get("width"):
        source = File(transfer.paths[0], "", file.size, 0, 0)
        with suppress(calls.Condemned), calls.watched("Pillow", source.location):
            if dimensions := images.dimensions(source.open):
                syntax["width"], syntax["height"] = dimensions
    return entry


def enriched(document: Json, steps: list[Step]) -> Json:
    """Returns the AIP as the plugins change it. They may not change the members in `_IDENTITY`."""
    contents = file_tree.contents_of(document) if steps else ()
    if isinstance(contents, LongList) and all(step.is_built_in for step in steps):
        # The built-in plugins do not look at the list of files, so a long list is set aside.
        bare = enriched(file_tree.with_contents(document, []), steps)
        return file_tree.with_contents(bare, contents)
    for step in steps:
        aip = AIP.from_json(document)
        aip = step.applied_to(aip, aip=aip)
        with step.blamed():
            changed = as_checked_json(aip)
            _check(changed)
            if altered := [key for key in _IDENTITY if changed[key] != document[key]]:
                raise Problem(f"it changed the AIP's {altered[0]}")
        document = changed
    return document


def inherited_edits(previous: Record | None, is_redescribed: bool) -> Edits:
    """Returns the edits that a product's new version takes over from the previous one.

    A version from `redescribe` has the same files, and takes them all. A new delivery starts
    afresh, except for its release date.
    """
    if previous is None:
        return NO_EDITS
    return previous.edits if is_redescribed else Edits(release_date=previous.edits.release_date)


def carried_over(aip: Json, edits: Edits, release_date: str | None) -> Json:
    """Returns a new AIP with the edits that it inherits.

    If it has no release date, it gets `release_date`, which is that of the previous version. So a
    correction cannot end an embargo by leaving the date out.
    """
    if release_date is not None and not release_date_of(aip):
        aip = with_release_date(aip, release_date)
    return edits.applied_to(aip)


def _check(document: Json) -> None:
    try:
        AIP.from_json(document)
    except ValidationError as error:
        raise Problem(f"the AIP is not valid: {faults.summary(error)}") from None
    for path, text in geometry.faults(document):
        raise Problem(f"the AIP is not valid: {faults.dotted(path)}: {text}")
