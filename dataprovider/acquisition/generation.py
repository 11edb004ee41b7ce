"""Describes SCHEDULED products as SIPs, and puts their requests in the outbox."""

import time
from collections import defaultdict

from pydantic import ValidationError

from dataprovider import batches, clock, events
from dataprovider.acquisition import lifecycle, queue
from dataprovider.acquisition.records import PRODUCTS, Entry, Product
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.tables import products
from dataprovider.bus import mailbox, messages
from dataprovider.config.chain import Chain
from dataprovider.config.site import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.formats import faults, json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.oais.content import content_information
from dataprovider.oais.package import SIP
from dataprovider.oais.preservation import with_all_sections

_LARGEST_SIP = LARGEST_DOCUMENT - 64 * 1024  # leaves room for the rest of the request


class Generator:
    def __init__(self, db: Database, config: Config, views: queue.Views) -> None:
        self._db, self._config, self._views = db, config, views
        self._paces: dict[str, batches.Pace] = defaultdict(batches.Pace)

    def generate_next(self, name: str, stop: batches.Stop) -> int:
        """Submits one batch of a chain's products. Returns its size."""
        chain, pace = self._config.chain(name), self._paces[name]
        with queue.claim(self._db, name, SipState.SCHEDULED, pace.size) as (token, claimed):
            results: dict[tuple[str, str], bytes | Problem] = {}
            with pace.timing(len(claimed)):
                for product, members in claimed:
                    stop.check()
                    try:
                        results[product.name, product.contents] = self._sip(product, members, chain)
                    except Problem as problem:
                        results[product.name, product.contents] = problem
            if claimed:
                self._commit(name, token, results)
        return len(claimed)

    def _sip(self, product: Product, members: list[Entry], chain: Chain) -> bytes:
        sip = _listing_the_files(product, members, chain)
        if chain.sip:
            sip = self._through_plugins(sip, product, members, chain)
        if chain.reference:
            for entry in json.items(sip, "properties", "contentInformations"):
                for location in json.items(entry, "dataObject", "locations"):
                    location["storage"] = location.get("storage") or chain.reference
        if len(body := json.dumps(sip)) > _LARGEST_SIP:
            raise Problem("its SIP is larger than the limit of 16 MiB")
        return body

    def _through_plugins(
        self, document: json.Json, product: Product, members: list[Entry], chain: Chain
    ) -> json.Json:
        view, sip = self._views.of(product, members), SIP.from_json(document)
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

    def _commit(
        self, name: str, token: str, results: dict[tuple[str, str], bytes | Problem]
    ) -> None:
        now = time.time()
        metadata = _metadata(self._config, name, now)
        requests = []
        with self._db.write() as connection:
            with PRODUCTS.editing(connection, products.c.claim == token) as claimed:
                for product in claimed:
                    product.claim = None
                    result = results.get((product.name, product.contents))
                    if result is None or product.sip_state != SipState.SCHEDULED:
                        continue  # it changed, or its chain was stopped, in the meantime
                    if isinstance(result, Problem):
                        lifecycle.fail_generation(product, str(result), now)
                        fields = {"chain": name, "session": product.session}
                        events.warning("sip.failed", str(result), **fields, product=product.name)
                        continue
                    request_id = messages.new_request_id()
                    lifecycle.submit(product, request_id, result, now)
                    metadata["session"] = product.session
                    metadata["contentDigest"] = fingerprint(product.contents)
                    requests.append(messages.request_body(request_id, metadata, result))
            mailbox.send(connection, mailbox.Topic.REQUESTS, requests, lane=name)


def _listing_the_files(product: Product, members: list[Entry], chain: Chain) -> json.Json:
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
    properties = {
        "contentInformations": contents,
        "pdi": with_all_sections(None),
        "descriptiveInformation": {},
    }
    return {
        "type": "Feature",
        "id": product.name,
        "ipType": "DATA",
        "geometry": None,
        "properties": properties,
    }


def _metadata(config: Config, name: str, now: float) -> json.Json:
    chain = config.chain(name)
    return {
        "sessionOwner": name,
        "ingestChain": chain.ingest_chain,
        "versioningMode": chain.versioning,
        "replaceErrors": chain.replace_errors,
        "submissionDate": clock.iso(now),
        "categories": chain.categories,
        "storages": config.targets_of(name),
    } | ({"model": chain.model} if chain.model else {})
