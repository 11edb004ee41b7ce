"""A product as a SIP: the list of its files, then whatever its plugins add."""

from collections.abc import Callable

from pydantic import ValidationError

from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.errors import Problem
from dataprovider.formats import faults, json
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.oais.content import content_information
from dataprovider.oais.package import SIP
from dataprovider.oais.preservation import with_all_sections
from dataprovider.plugins import arguments

ViewOf = Callable[[TrackedProduct, list[Entry]], arguments.Product]

_LARGEST_SIP = LARGEST_DOCUMENT - 64 * 1024  # leaves room for the rest of the request
_EMPTY_PDI = with_all_sections(None)


def generate(
    batch: list[WithFiles], chain: Chain, stop: Stop, view_of: ViewOf | None
) -> list[bytes | Problem]:
    """For each product, its SIP or why there is none. Only plugins need `view_of`."""
    sips: list[bytes | Problem] = []
    for product, members in batch:
        stop.check()
        try:
            sip = _listing_the_files(product.name, members, chain)
            if chain.sip:
                sip = _through_plugins(sip, chain, view_of(product, members) if view_of else None)
            sips.append(_finished(sip, chain))
        except Problem as problem:
            sips.append(problem)
    return sips


def _finished(sip: Json, chain: Chain) -> bytes:
    if chain.reference:
        for entry in json.items(sip, "properties", "contentInformations"):
            for location in json.items(entry, "dataObject", "locations"):
                location["storage"] = location.get("storage") or chain.reference
    if len(body := json.dumps(sip)) > _LARGEST_SIP:
        raise Problem("its SIP is over the limit of 16 MiB")
    return body


def _listing_the_files(name: str, members: list[Entry], chain: Chain) -> Json:
    contents = [
        content_information(
            entry.path,
            chain.data_type_of(entry.kind) or entry.data_type or "",
            entry.checksum or "",
            entry.size,
            entry.mime_type or "",
            (entry.width, entry.height) if entry.width and entry.height else None,
        )
        for entry in members
    ]
    properties = {"contentInformations": contents, "pdi": _EMPTY_PDI, "descriptiveInformation": {}}
    return {
        "type": "Feature",
        "id": name,
        "ipType": "DATA",
        "geometry": None,
        "properties": properties,
    }


def _through_plugins(document: Json, chain: Chain, view: arguments.Product | None) -> Json:
    sip = SIP.from_json(document)
    for step in chain.sip:
        sip = step.applied_to(sip, product=view, sip=sip)
        with step.blamed():  # checked after each plugin, so that the error names the right one
            try:
                sip = SIP.from_json(json.parse(json.dumps(sip.to_json()), "the SIP"))
            except ValidationError as error:
                raise Problem(f"the SIP is not valid: {faults.summary(error)}") from None
    document = sip.to_json()
    if not sip.ref:
        properties = document.setdefault("properties", {})
        properties["pdi"] = with_all_sections(properties.get("pdi"))
    return document
