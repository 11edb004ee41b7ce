"""All that a request and the configuration alone show to be wrong."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from dataprovider.config.site import Config
from dataprovider.formats import json
from dataprovider.formats.faults import FieldPath, dotted, faults_of, not_one_of
from dataprovider.ingest.refusal import Code, Refusal
from dataprovider.ingest.sources import Sources
from dataprovider.oais import geometry
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.package import SIP
from dataprovider.oais.part import Part
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN

MOST_ERRORS = 200

_CONTENTS = ("properties", "contentInformations")


def _at(code: Code, path: FieldPath, text: str) -> str:
    return code.says(f"{dotted(path)}: {text}")


def _shape_errors(model: type[Part], document: object, name: str) -> Iterator[str]:
    if document is None:
        yield _at(Code.INVALID_REQUEST, (name,), "is required.")
        return
    try:
        model.from_json(document)
    except ValidationError as error:
        for path, text in faults_of(error):
            yield _at(Code.INVALID_REQUEST, (name, *path), text)


def metadata_errors(metadata: object, config: Config) -> Iterator[str]:
    yield from _shape_errors(Metadata, metadata, "metadata")
    yield from unknown_names(metadata, config)


def unknown_names(metadata: object, config: Config) -> Iterator[str]:
    chain, model = json.member(metadata, "ingestChain"), json.member(metadata, "model")
    if chain and isinstance(chain, str) and chain not in config.ingest.chains:
        text = not_one_of(chain, config.ingest.chains, "an ingest chain")
        yield _at(Code.UNKNOWN_INGEST_CHAIN, ("metadata", "ingestChain"), text)
    if model and isinstance(model, str) and model not in config.ingest.models:
        text = not_one_of(model, config.ingest.models, "a model")
        yield _at(Code.UNKNOWN_MODEL, ("metadata", "model"), text)
    for index, target in enumerate(json.items(metadata, "storages")):
        name = json.member(target, "pluginBusinessId")
        if isinstance(name, str) and name not in config.storages:
            path = ("metadata", "storages", index, "pluginBusinessId")
            yield _at(Code.UNKNOWN_STORAGE, path, not_one_of(name, config.storages, "a storage"))


def sip_errors(
    sip: Any, metadata: object, config: Config, sources: Sources, trusted: bool
) -> Iterator[str]:
    """Goes on past each fault, and takes nothing about the document's shape for granted."""
    yield from _shape_errors(SIP, sip, "sip")
    if not isinstance(sip, dict):
        return
    for path, text in geometry.faults(sip):
        yield _at(Code.INVALID_REQUEST, ("sip", *path), text)
    if sip.get("ref") is None and sip.get("properties") is None:
        yield _at(
            Code.INVALID_REQUEST, ("sip", "properties"), "is required, unless there is `ref`."
        )
    if sip.get("ref") and sip.get("properties"):
        yield _at(Code.INVALID_REQUEST, ("sip", "ref"), "cannot go with `properties`.")
    for path, url in _urls_to_read(sip):
        try:
            sources.resolve(url, trusted)
        except Refusal as refusal:
            code, _, text = str(refusal).partition(": ")
            yield _at(Code(code), ("sip", *path), text)
    model = json.member(metadata, "model")
    if isinstance(model, str) and model in config.ingest.models and not sip.get("ref"):
        at = ("sip", "properties", "descriptiveInformation")
        for path, text in config.ingest.models[model].faults(json.member(sip, *at[1:]) or {}):
            yield _at(Code.MODEL_VIOLATION, (*at, *path), text)


def _urls_to_read(sip: json.Json) -> Iterator[tuple[FieldPath, str]]:
    if isinstance(url := json.member(sip, "ref", "url"), str):
        yield ("ref", "url"), url
    for index, entry in enumerate(json.items(sip, *_CONTENTS)):
        data_object = json.member(entry, "dataObject")
        at = (*_CONTENTS, index, "dataObject")
        locations = json.items(data_object, "locations")
        for number, location in enumerate(locations):
            if isinstance(url := json.member(location, "url"), str) and not location.get("storage"):
                yield (*at, "locations", number, "url"), url
        if not locations and not json.member(data_object, "reference"):
            for number, url in enumerate(json.items(data_object, "urls")):
                if isinstance(url, str):
                    yield (*at, "urls", number), url


def rejections(
    sip: object, metadata: object, config: Config, versions: list[int] | None
) -> list[str]:
    """The verdicts of the ingest chain. With no `versions`, only of plugins that need none."""
    chain = config.ingest.chains[json.member(metadata, "ingestChain") or DEFAULT_INGEST_CHAIN]
    steps = [
        step for step in chain.validators if versions is not None or not step.needs("versions")
    ]
    reasons = (step.reason(sip=SIP.from_json(sip), versions=versions) for step in steps)
    return [Code.REJECTED.says(reason) for reason in reasons if reason]
