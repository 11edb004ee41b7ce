"""Finds the faults of a request that show without reading its files or the catalogue."""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from pydantic import ValidationError

from dataprovider.archive.errors import Code, Refusal
from dataprovider.config.settings import Config
from dataprovider.formats import json
from dataprovider.formats.faults import FieldPath, dotted, faults_of, not_one_of
from dataprovider.ingest.job import MOST_ERRORS
from dataprovider.ingest.read_limits import ReadLimits
from dataprovider.oais import file_tree, geometry
from dataprovider.oais.metadata import ACQUIRED, Metadata, shared_part
from dataprovider.oais.package import SIP
from dataprovider.oais.part import Part
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN


class Checker:
    """Checks the requests of one batch. Its caches must not outlive that batch.

    It reports every fault that it finds, up to `MOST_ERRORS`. The input may be any JSON, so no
    check assumes that it has the right shape.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self.sources = ReadLimits(config)
        self._errors_in_shared = lru_cache(maxsize=8)(self._errors_in)

    def metadata_errors(self, metadata: object) -> list[str]:
        return self._errors_in_shared(
            shared_part(metadata) if isinstance(metadata, dict) else json.dumps(metadata)
        )

    def _errors_in(self, text: bytes) -> list[str]:
        metadata = json.loads(text)
        errors = [*_shape_errors(Metadata, metadata, "metadata"), *self._unknown_names(metadata)]
        return errors[:MOST_ERRORS]

    def _unknown_names(self, metadata: object) -> Iterator[str]:
        ingest, storages = self._config.ingest, self._config.storages
        chain, model = json.member(metadata, "ingestChain"), json.member(metadata, "model")
        if chain and isinstance(chain, str) and chain not in ingest.chains:
            text = not_one_of(chain, ingest.chains, "an ingest chain")
            yield _at(Code.UNKNOWN_INGEST_CHAIN, ("metadata", "ingestChain"), text)
        if model and isinstance(model, str) and model not in ingest.models:
            text = not_one_of(model, ingest.models, "a model")
            yield _at(Code.UNKNOWN_MODEL, ("metadata", "model"), text)
        for index, target in enumerate(json.items(metadata, "storages")):
            name = json.member(target, "pluginBusinessId")
            if isinstance(name, str) and name not in storages:
                path = ("metadata", "storages", index, "pluginBusinessId")
                yield _at(Code.UNKNOWN_STORAGE, path, not_one_of(name, storages, "a storage"))

    def sip_errors(self, sip: object, metadata: object, trusted: bool) -> list[str]:
        if not isinstance(sip, dict):
            return _shape_errors(SIP, sip, "sip")
        parts = file_tree.in_parts(sip)
        of_shape = (
            error for first, part in parts for error in _shape_errors(SIP, part, "sip", first)
        )
        errors = itertools.chain(of_shape, self._content_errors(sip, metadata, trusted))
        return list(dict.fromkeys(itertools.islice(errors, MOST_ERRORS)))

    def _content_errors(self, sip: json.Json, metadata: object, trusted: bool) -> Iterator[str]:
        if sip.get("geometry") is not None or sip.get("bbox") is not None:
            for path, text in geometry.faults(sip):
                yield _at(Code.INVALID_REQUEST, ("sip", *path), text)
        for path, text in file_tree.faults(sip):
            yield _at(Code.INVALID_REQUEST, ("sip", *path), text)
        if sip.get("ref") is None and sip.get("properties") is None:
            yield _at(Code.INVALID_REQUEST, ("sip", "properties"), "is required without `ref`.")
        if sip.get("ref") and sip.get("properties"):
            yield _at(Code.INVALID_REQUEST, ("sip", "ref"), "cannot go with `properties`.")
        # A chain's new version lists the files that are already archived by their original paths.
        # Those paths need not be allowed any more, as the archive has its own copies.
        may_be_archived = json.member(metadata, ACQUIRED, "known")
        for path, url in _urls_to_read(sip):
            try:
                self.sources.resolve(url, trusted)
            except Refusal as refusal:
                code, _, text = str(refusal).partition(": ")
                if not (may_be_archived and code == Code.PATH_NOT_ALLOWED):
                    yield _at(Code(code), ("sip", *path), text)
        model, models = json.member(metadata, "model"), self._config.ingest.models
        if isinstance(model, str) and model in models and not sip.get("ref"):
            at = ("properties", "descriptiveInformation")
            for path, text in models[model].faults(json.member(sip, *at) or {}):
                yield _at(Code.MODEL_VIOLATION, ("sip", *at, *path), text)

    def rejections(self, sip: object, metadata: json.Json, versions: list[int] | None) -> list[str]:
        """Returns the reasons for which the ingest chain's validators reject the SIP.

        If `versions` is None, the validators that need the archived version numbers are skipped.
        """
        chain = self._config.ingest.chains[metadata.get("ingestChain") or DEFAULT_INGEST_CHAIN]
        return [
            Code.REJECTED.says(reason)
            for step in chain.validators
            if versions is not None or not step.needs("versions")
            if (reason := step.reason(sip=SIP.from_json(sip), versions=versions))
        ]


def _at(code: Code, path: FieldPath, text: str) -> str:
    """Returns an error message that starts with its code and the path of the faulty member."""
    return code.says(f"{dotted(path)}: {text}")


def _shape_errors(model: type[Part], document: Any, name: str, first: int = 0) -> list[str]:
    """Returns the errors that validating a document against a model gives.

    A SIP with many files is validated in parts. `first` is then the index, in the whole SIP, of the
    first file that this part lists.
    """
    if document is None:
        return [_at(Code.INVALID_REQUEST, (name,), "is required.")]
    try:
        model.from_json(document)
    except ValidationError as error:
        return [
            _at(Code.INVALID_REQUEST, (name, *_shifted(path, first)), text)
            for path, text in faults_of(error)
        ]
    return []


def _shifted(path: FieldPath, first: int) -> FieldPath:
    """Converts the path of a member in one part of a SIP to its path in the whole SIP."""
    is_of_a_file = first and path[:2] == file_tree.CONTENTS
    return (*path[:2], int(path[2]) + first, *path[3:]) if is_of_a_file else path


def _urls_to_read(sip: json.Json) -> Iterator[tuple[FieldPath, str]]:
    """Yields each URL that the ingest would have to read, after the path of its member."""
    if "ref" in sip and isinstance(url := json.member(sip, "ref", "url"), str):
        yield ("ref", "url"), url
    for index, entry in enumerate(file_tree.contents_of(sip)):
        data_object = json.member(entry, "dataObject")
        at = (*file_tree.CONTENTS, index, "dataObject")
        locations = json.items(data_object, "locations")
        for number, location in enumerate(locations):
            if isinstance(url := json.member(location, "url"), str) and not location.get("storage"):
                yield (*at, "locations", number, "url"), url
        if not locations and not json.member(data_object, "reference"):
            for number, url in enumerate(json.items(data_object, "urls")):
                if isinstance(url, str):
                    yield (*at, "urls", number), url
