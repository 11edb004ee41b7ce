"""Plugins that add fixed information to every package."""

from copy import deepcopy
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.formats.options import Options
from dataprovider.oais import geometry
from dataprovider.oais.geometry import extent
from dataprovider.oais.package import AIP, SIP, InformationPackage
from dataprovider.oais.part import DateText
from dataprovider.oais.preservation import ProvenanceInformation
from dataprovider.plugins.hooks import Plugin, hookimpl

Package = TypeVar("Package", bound=InformationPackage)

_PROVENANCE_FIELDS = set(ProvenanceInformation.model_fields) - {"history", "additional"}


class Tags(Plugin, name="tags"):
    """Adds fixed tags."""

    tags: list[str]

    @hookimpl
    def generate_sip(self, sip: SIP) -> SIP:
        return sip.tag(*self.tags)

    @hookimpl
    def enrich_aip(self, aip: AIP) -> AIP:
        return aip.tag(*self.tags)


def _geometry(given: Any) -> Json | None:
    """Checks GeoJSON, or a station's `longitude` and `latitude`, and returns it as it is stored."""
    if isinstance(given, dict) and given.keys() == {"longitude", "latitude"}:
        given = {"type": "Point", "coordinates": [given["longitude"], given["latitude"]]}
    if not geometry.type_of(given):
        raise ValueError("must be GeoJSON, or have a `longitude` and a `latitude`.")
    from dataprovider.oais import footprints

    try:
        return footprints.mended(geometry.checked_for_shape(given))
    except Problem as problem:
        raise ValueError(str(problem)) from None


class AccessRights(Options):
    licence: str | None = None
    data_rights: str | None = Field(default=None, alias="dataRights")
    public_release_date: DateText | None = Field(default=None, alias="publicReleaseDate")


class Describe(Plugin, name="describe"):
    """Adds fixed descriptive values, tags, provenance, a geometry and access rights."""

    values: dict[str, Any] = {}
    tags: list[str] = []
    provenance: dict[str, str] = {}
    geometry: Annotated[Json | None, BeforeValidator(_geometry)] = None
    access_rights: AccessRights | None = Field(default=None, alias="accessRightInformation")

    @hookimpl
    def generate_sip(self, sip: SIP) -> SIP:
        return self._described(sip)

    @hookimpl
    def enrich_aip(self, aip: AIP) -> AIP:
        return self._described(aip)

    def _described(self, package: Package) -> Package:
        provenance = package.properties.pdi.provenance_information
        for key, value in self.provenance.items():
            if key in _PROVENANCE_FIELDS:
                setattr(provenance, key, value)
            else:
                provenance.additional[key] = value
        if self.geometry:
            package.geometry = deepcopy(self.geometry)
            package.bbox = list(extent({"geometry": self.geometry}) or ())
        if self.access_rights:
            for key, value in self.access_rights.model_dump(exclude_none=True).items():
                setattr(package.properties.pdi.access_right_information, key, value)
        package.describe(deepcopy(self.values))
        return package.tag(*self.tags) if self.tags else package
