"""Plugins that read a SIP, or a part of one, from a file of the product."""

import re
from typing import Annotated, Any, Literal

from pydantic import ValidationError

from dataprovider.errors import Problem
from dataprovider.formats import faults, json, text, yaml
from dataprovider.oais.package import SIP
from dataprovider.plugins.arguments import Product, ProductFile
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.values import Typed

_FORMATS = {".json": "json", ".geojson": "json", ".yaml": "yaml", ".yml": "yaml", ".xml": "xml"}


def _content(file: ProductFile, limit: int = text.LARGEST_DOCUMENT) -> bytes:
    with file.open() as stream:
        return text.read_limited(stream, file.name, limit)


class SipFile(Plugin, name="sip_file"):
    """Takes the product's file to be its SIP, in JSON."""

    file: str | None = None

    @hookimpl
    def generate_sip(self, product: Product) -> SIP:
        files = product.files_of(self.file) if self.file else product.files
        if len(files) != 1:
            raise Problem(f"it needs one file, not {len(files)}. Set `file` to the SIP's kind")
        try:
            return SIP.from_json(json.parse(_content(files[0]), files[0].name))
        except ValidationError as error:
            raise Problem(f"{files[0].name} is not a SIP: {faults.summary(error)}") from None


class Value(Typed):
    """Where a value is in a sidecar: keys joined by `.` or `/`."""

    path: str
    optional: bool = False

    @classmethod
    def _from_short_form(cls, value: Any) -> dict[str, Any]:
        return {"path": value}


class Sidecar(Plugin, name="sidecar"):
    """Describes a product with values and a geometry from its JSON, YAML or XML file."""

    file: str | None = None
    format: Annotated[
        Literal["json", "yaml", "xml"] | None,
        faults.any_case(["json", "yaml", "xml"], "a sidecar format"),
    ] = None
    values: dict[str, Value] | None = None
    geometry: str | None = None

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        if self.file:
            files = product.files_of(self.file)  # none, if it is optional and has not come
        elif not (files := [f for f in product.files if f.path.suffix.lower() in _FORMATS]):
            raise Problem("the product has no .json, .yaml or .xml file. Set `file` to its kind")
        for file in files:
            document = self._parse(file)
            if not isinstance(document, dict):
                raise Problem(f"{file.name} holds no keys and values")
            self._describe(sip, document, file.name)
        return sip

    def _parse(self, file: ProductFile) -> Any:
        from dataprovider.formats import xml

        data = _content(file)
        start = data[:200].decode(text.encoding_of(data), "ignore").lstrip()[:1]
        guessed = _FORMATS.get(file.path.suffix.lower()) or {"<": "xml", "{": "json"}.get(start)
        match self.format or guessed:
            case "xml":
                return xml.parse(data, file.name)
            case "json":
                return json.parse(data, file.name)
        source = text.decode(_content(file, yaml.LARGEST), file.name)
        return yaml.YamlDocument(source, file.name).value

    def _describe(self, sip: SIP, document: json.Json, name: str) -> None:
        is_feature = document.get("type") == "Feature"
        if self.geometry:
            sip.geometry = _as_geometry(_required(document, self.geometry, name))
        elif json.member(document, "geometry", "type"):
            sip.geometry = document["geometry"]
        if self.values is None:
            everything = document.get("properties") or {} if is_feature else document
            taken = self.geometry or ("geometry" if sip.geometry else None)
            sip.describe({key: value for key, value in everything.items() if key != taken})
        for key, value in (self.values or {}).items():
            if not (value.optional and _find(document, value.path) is None):
                sip.describe({key: value.converted(key, _required(document, value.path, name))})


def _find(document: Any, path: str) -> Any:
    if path in document:
        return document[path]
    for key in filter(None, path.split("/") if "/" in path else path.split(".")):
        if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        else:
            document = json.member(document, key)
    return document.get("#text", document) if isinstance(document, dict) else document


def _required(document: Any, path: str, name: str) -> Any:
    if (value := _find(document, path)) is None:
        raise Problem(f"{name} has no value at {path}")
    return value


def _as_geometry(value: Any) -> Any:
    """GeoJSON as it is, or a polygon from a list of `latitude longitude` pairs, as in GML."""
    if not isinstance(value, str):
        return value
    if value.startswith("{"):
        return json.parse(value.encode(), "geometry")
    if not re.fullmatch(r"(\s*[-+\d.eE]+[\s,]+[-+\d.eE]+(\s+|$))++", value):
        raise Problem(f'"{value[:60]}" is neither GeoJSON nor pairs of latitude and longitude')
    numbers = [float(number) for number in value.replace(",", " ").split()]
    ring = [[x, y] for y, x in zip(numbers[::2], numbers[1::2], strict=True)]
    if len(ring) == 1:
        return {"type": "Point", "coordinates": ring[0]}
    return {"type": "Polygon", "coordinates": [ring if ring[0] == ring[-1] else [*ring, ring[0]]]}
