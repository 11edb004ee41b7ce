"""Turns chains, products, files, AIPs and requests into JSON with the members of REGARDS."""

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.scan import since
from dataprovider.archive.catalogue.tables import Standing, Version
from dataprovider.archive.record import Record
from dataprovider.config.chain import Chain, FileKind
from dataprovider.content.mime import UNKNOWN
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import as_text
from dataprovider.plugins.step import Step
from dataprovider.service.site import Site
from dataprovider.web.api import error_types


def _plugin(*steps: Step | None, default: str = "none") -> Json:
    """Returns a plugin configuration with names only, because options may hold secrets."""
    name = ",".join(step.name for step in steps if step) or default
    return {"pluginId": name, "label": name, "priorityOrder": 0, "active": True}


def _file_info(name: str, kind: FileKind, dates: list[since.SinceDate]) -> Json:
    folders = [
        {
            "scannedDirectory": as_text(date.path),
            "lastModificationDate": clock.iso_or_none(date.since),
        }
        for date in dates
        if date.kind == name
    ]
    return {
        "comment": name,
        "dataType": kind.type,
        "mandatory": kind.mandatory,
        "mimeType": kind.mime_type or UNKNOWN,
        "scanDirInfo": folders,
        "scanPlugin": _plugin(kind.scan),
    }


def chain(site: Site, state: control.ChainState) -> Json:
    shown = {
        "id": state.id,
        "label": state.name,
        "active": False,
        "paused": state.paused,
        "locked": control.is_running(site.db, state),
        "lastActivationDate": clock.iso_or_none(state.last_run),
    }
    if settings := site.config.chains.get(state.name):
        shown |= _settings(site, state.name, settings)
    return shown


def _settings(site: Site, name: str, settings: Chain) -> Json:
    dates = since.dates_of(site.db, name, settings)
    return {
        "active": settings.active,
        "mode": "AUTO" if settings.schedule or settings.watch else "MANUAL",
        "periodicity": settings.schedule.text if settings.schedule else None,
        "ingestChain": settings.ingest_chain,
        "versioningMode": settings.versioning,
        "categories": settings.categories,
        "category": next(iter(settings.categories), None),
        "productsStored": not settings.reference,
        "referenceLocation": settings.reference,
        "storages": site.config.targets_of(name),
        "fileInfos": [_file_info(key, kind, dates) for key, kind in settings.files.items()],
        "validationPluginConf": _plugin(*settings.validators),
        "productPluginConf": _plugin(settings.product, default="path"),
        "generateSipPluginConf": _plugin(*settings.sip),
        "postProcessSipPluginConf": _plugin(*settings.post_process),
    }


def product(found: TrackedProduct, chains: dict[str, Json], now: float) -> Json:
    return listing.product_json(found, now) | {
        "id": found.id,
        "productName": found.name,
        "ipId": found.sip_id,
        "processingChain": chains[found.chain],
    }


def file(entry: Entry, chains: dict[str, Json]) -> Json:
    chain = chains[entry.chain]
    infos = (info for info in chain.get("fileInfos", ()) if info["comment"] == entry.kind)
    owner = {"productName": entry.product, "session": entry.session, "processingChain": chain}
    return listing.file_json(entry) | {
        "id": entry.id,
        "filePath": as_text(entry.path),
        "acqDate": clock.iso(entry.seen_at),
        "fileInfo": next(infos, {"comment": entry.kind}),
        "product": owner if entry.product else None,
    }


def aip(version: Version) -> Json:
    record = Record.from_bytes(version.record or b"")
    return {
        "id": version.id,
        # The round trip turns each `LongList` into a plain list.
        "aip": json.loads(json.dumps(record.aip)),
        "aipId": record.urn,
        "providerId": record.provider_id,
        "version": record.version,
        "ipType": record.aip["ipType"],
        "state": "STORED",
        "last": version.standing == Standing.LATEST,
        "sessionOwner": record.owner,
        "session": record.metadata["session"],
        "categories": record.categories,
        "category": next(iter(record.categories), None),
        "tags": record.tags,
        "storages": sorted({place.storage for place in record.all_places()}),
        "creationDate": clock.iso(record.stored_at),
        "lastUpdate": clock.iso(record.edited_at or record.stored_at),
        "held": record.hold is not None,
        "disseminationStatus": "NONE",
    }


def request(found: Request) -> Json:
    shown = found.to_json() | {"id": found.id, "dtype": "INGEST"}
    shown["errorType"] = error_types.of(found)
    if found.state == RequestState.GRANTED:
        shown["state"] = "RUNNING" if found.claim else "CREATED"
    return shown
