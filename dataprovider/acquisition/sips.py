"""A product as a SIP, and a SIP as a request."""

from pydantic import ValidationError
from sqlalchemy import Connection

from dataprovider import clock, events
from dataprovider.acquisition import lifecycle
from dataprovider.acquisition.records import Entry, Product
from dataprovider.bus import mailbox, messages
from dataprovider.config.chain import Chain
from dataprovider.config.site import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem
from dataprovider.formats import faults, json
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.oais.content import content_information
from dataprovider.oais.metadata import CONTENT_DIGEST
from dataprovider.oais.package import SIP
from dataprovider.oais.preservation import with_all_sections
from dataprovider.oais.vocabulary import DataType
from dataprovider.plugins import arguments

_LARGEST_SIP = LARGEST_DOCUMENT - 64 * 1024  # leaves room for the rest of the request
_EMPTY_PDI = with_all_sections(None)


def in_order(members: list[Entry]) -> list[Entry]:
    """Data first, and in an order that does not depend on when each file came."""
    if len(members) == 1:
        return members
    return sorted(members, key=lambda it: (it.data_type != DataType.RAWDATA, it.kind, it.path))


def sip_of(
    name: str, members: list[Entry], chain: Chain, view: arguments.Product | None = None
) -> bytes | Problem:
    """The SIP, or why there is none. A chain with SIP plugins needs the `view` that they get."""
    sip = _listing_the_files(name, members, chain)
    try:
        sip = _through_plugins(sip, chain, view) if chain.sip else sip
    except Problem as problem:
        return problem
    if chain.reference:
        for entry in json.items(sip, "properties", "contentInformations"):
            for location in json.items(entry, "dataObject", "locations"):
                location["storage"] = location.get("storage") or chain.reference
    body = json.dumps(sip)
    return body if len(body) <= _LARGEST_SIP else Problem("its SIP is over the limit of 16 MiB")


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
        for entry in in_order(members)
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


class Requests:
    """The requests of one batch of a chain's products."""

    def __init__(self, config: Config, name: str, now: float) -> None:
        chain = config.chain(name)
        self._name, self._now = name, now
        self._bodies: list[bytes] = []
        self._metadata = {
            "sessionOwner": name,
            "ingestChain": chain.ingest_chain,
            "versioningMode": chain.versioning,
            "replaceErrors": chain.replace_errors,
            "submissionDate": clock.iso(now),
            "categories": chain.categories,
            "storages": config.targets_of(name),
        } | ({"model": chain.model} if chain.model else {})

    def add(self, product: Product, sip: bytes | Problem) -> None:
        if isinstance(sip, Problem):
            lifecycle.fail_generation(product, str(sip), self._now)
            events.warning("sip.failed", str(sip), **product.log_fields())
            return
        request_id = messages.new_request_id()
        lifecycle.submit(product, request_id, sip, self._now)
        own = {"session": product.session, CONTENT_DIGEST: fingerprint(product.contents)}
        self._bodies.append(messages.request_body(request_id, self._metadata | own, sip))

    def send(self, connection: Connection) -> None:
        """In the transaction that saves the products."""
        mailbox.send(connection, mailbox.Topic.REQUESTS, self._bodies, lane=self._name)
