"""Plugins that read a SIP, or a part of one, from a file of the product.

A sidecar is a JSON, YAML or XML file that is delivered with the data and describes it.
"""

import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from dataprovider.errors import Problem
from dataprovider.formats import faults, json, text, xml, yaml
from dataprovider.formats.options import Options
from dataprovider.formats.value_paths import find, repetition_on
from dataprovider.oais import geometry, observed
from dataprovider.oais.package import SIP
from dataprovider.oais.part import is_number
from dataprovider.plugins.arguments import Product, ProductFile, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.summing_up import add_notes
from dataprovider.plugins.values import Typed

_HEAD, _BINARY = 1024, re.compile("[\0-\x08\x0e-\x1a]")
_ADVICE = "For a science format, use `sip: read_metadata`"
_TIMES = (observed.INSTANT, observed.START, observed.END)
_FORMATS = {".json": "json", ".geojson": "json", ".yaml": "yaml", ".yml": "yaml", ".xml": "xml"}


def _ending(file: ProductFile) -> str:
    return os.path.splitext(file.name)[1].lower()


class SipFile(Plugin, name="sip_file"):
    """Takes the product's file to be its SIP, in JSON."""

    file: str | None = None

    @hookimpl
    def generate_sip(self, product: Product) -> SIP:
        files = product.files_of(self.file) if self.file else product.files
        if len(files) != 1:
            raise Problem(f"it needs one file, not {len(files)}. Set `file` to the SIP's kind")
        try:
            return SIP.from_json(json.parse_as_typed(content_of(files[0]), files[0].name))
        except ValidationError as error:
            raise Problem(f"{files[0].name} is not a SIP: {faults.summary(error)}") from None


class Value(Typed):
    """The place of a value in a sidecar. If there are several paths, their values are joined."""

    path: list[str] = Field(min_length=1)
    join: str = " "
    optional: bool = False

    @classmethod
    def _from_short_form(cls, value: Any) -> dict[str, Any]:
        return {"path": value}

    def of(self, key: str, document: json.Json, name: str) -> Any:
        """Returns the converted value, or None if it is optional and absent.

        `key` and `name`, the sidecar's file name, are used in error messages.
        """
        if self.optional and any(find(document, path) is None for path in self.path):
            return None
        found = (_required(document, path, name, len(self.path) > 1) for path in self.path)
        first, *rest = (getattr(value, "written", value) for value in found)
        return self.converted(key, self.join.join(map(str, [first, *rest])) if rest else first)


class Corner(Options):
    """The paths to the latitude and the longitude of one point in a sidecar."""

    latitude: str
    longitude: str


class GeometrySource(Options):
    """The place of a geometry in a sidecar: one `path`, four sides, or `corners` in order."""

    path: str | None = None
    west: str | None = None
    south: str | None = None
    east: str | None = None
    north: str | None = None
    corners: list[Corner] = []

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list) or (isinstance(value, dict) and "latitude" in value):
            return {"corners": value}
        return value if isinstance(value, dict) else {"path": value}

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        sides = [self.west, self.south, self.east, self.north]
        if sum(map(bool, (self.path, self.corners, any(sides)))) != 1 or any(sides) != all(sides):
            raise ValueError("needs a path, or `west`, `south`, `east` and `north`, or `corners`.")
        return self

    def of(self, document: json.Json, name: str) -> Any:
        def degrees(path: str | None) -> float:
            value = _required(document, path or "", name, is_single=True)
            return float(Typed.model_validate("float").converted(path or "", value))

        if self.path:
            return _as_geometry(_required(document, self.path, name))
        if self.corners:
            return _through(
                [[degrees(corner.longitude), degrees(corner.latitude)] for corner in self.corners]
            )
        from dataprovider.oais import footprints

        sides = map(degrees, (self.west, self.south, self.east, self.north))
        return footprints.as_geojson(footprints.of_box(*sides))


class Sidecar(Plugin, name="sidecar"):
    """Describes a product with values and a geometry from its JSON, YAML or XML file."""

    file: str | None = None
    format: Annotated[
        Literal["json", "yaml", "xml"] | None,
        faults.any_case(["json", "yaml", "xml"], "a sidecar format"),
    ] = None
    values: dict[str, Value] | None = None
    geometry: GeometrySource | None = None

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        if self.file:
            files = product.files_of(self.file)  # An optional kind may have no files.
        elif not (files := [f for f in product.files if _ending(f) in _FORMATS]):
            raise Problem(
                f"the product has no .json, .yaml or .xml file. Set `file` to its kind. {_ADVICE}"
            )
        for file in files:
            document = self._parse(file)
            if not isinstance(document, dict):
                raise Problem(f"{file.name} holds no keys and values")
            self._describe(sip, document, file)
        return sip

    def _parse(self, file: ProductFile, as_written: bool = False) -> Any:
        """Parses a sidecar. With `as_written`, numbers keep their text, so `1.10` is not `1.1`."""
        with file.open() as stream:
            start = text.glimpse(head := stream.read(_HEAD))
        if _BINARY.search(start) or start.startswith("SIMPLE  ="):
            raise Problem(f"{file.name} is binary ({file.mime_type}), and no sidecar. {_ADVICE}")
        data, start = head if len(head) < _HEAD else content_of(file), start[:1]
        guessed = _FORMATS.get(_ending(file)) or {"<": "xml", "{": "json"}.get(start)
        match self.format or guessed:
            case "xml":
                return xml.parse(data, file.name)
            case "json":
                return json.parse_as_typed(data, file.name, as_written)
        source = text.decode(content_of(file, yaml.LARGEST), file.name)
        return yaml.YamlDocument(source, file.name, keeps_spellings=as_written).value

    def _describe(self, sip: SIP, document: json.Json, file: ProductFile) -> None:
        name, is_feature = file.name, document.get("type") == "Feature"
        if self.geometry:
            _place(sip, self.geometry.of(document, name))
        elif json.member(document, "geometry", "type"):
            _place(sip, document["geometry"])
        if self.values is None:
            everything = document.get("properties") or {} if is_feature else document
            taken = self.geometry.path if self.geometry else "geometry" if sip.geometry else None
            sip.describe({key: value for key, value in everything.items() if key != taken})
        for key, value in (self.values or {}).items():
            is_text = value.type == "text" or len(value.path) > 1
            has_numbers = is_text and any(is_number(find(document, path)) for path in value.path)
            own = self._parse(file, as_written=True) if has_numbers else document
            if (found := value.of(key, own, name)) is not None:
                sip.describe({key: found})
            # These are no failures, but the value is not what was meant.
            if found is None or (isinstance(found, list) and key in _TIMES):
                advice = filter(None, (repetition_on(document, path) for path in value.path))
                add_notes(sip, (f"{name} has no single value for {key}: {it}" for it in advice))


def _place(sip: SIP, given: Any) -> None:
    """Sets the SIP's geometry. One in WGS 84 is also made valid, and gives the SIP its `bbox`."""
    sip.geometry = geometry.checked_for_shape(given)
    if geometry.is_wgs84({"geometry": given, "crs": sip.crs}) and any(geometry.parts(given)):
        if geometry.type_of(given) != "Point" or any(geometry.faults({"geometry": given})):
            from dataprovider.oais import footprints

            sip.geometry = footprints.mended(given)
        sip.bbox = list(geometry.extent({"geometry": sip.geometry}) or ()) or None


def _required(document: Any, path: str, name: str, is_single: bool = False) -> Any:
    """Returns the value at a path. With `is_single`, a list of values is an error too."""
    value = find(document, path)
    is_wrong = value is None or (is_single and isinstance(value, list))
    if is_wrong and (advice := repetition_on(document, path)):
        raise Problem(f"{name} has no single value at {path}: {advice}")
    if value is None:
        raise Problem(f"{name} has no value at {path}")
    return value


def _as_geometry(value: Any) -> Any:
    """Returns GeoJSON for a value that is GeoJSON, or `latitude longitude` pairs as in GML."""
    if not isinstance(value, str):
        return value
    if value.startswith("{"):
        return json.parse(value.encode(), "geometry")
    # This uses an atomic group, because `++` matches too much before Python 3.11.5.
    if not re.fullmatch(r"(?>(\s*[-+\d.eE]+[\s,]+[-+\d.eE]+(\s+|$))+)", value):
        raise Problem(f'"{value[:60]}" is neither GeoJSON nor pairs of latitude and longitude')
    numbers = [float(number) for number in value.replace(",", " ").split()]
    return _through([[x, y] for y, x in zip(numbers[::2], numbers[1::2], strict=True)])


def _through(ring: list[list[float]]) -> json.Json:
    """Returns a point for one position, a line for two, and a closed polygon for more."""
    if len(ring) == 1:
        return {"type": "Point", "coordinates": ring[0]}
    if len(ring) == 2:
        return {"type": "LineString", "coordinates": ring}
    return {"type": "Polygon", "coordinates": [ring if ring[0] == ring[-1] else [*ring, ring[0]]]}
