"""Plugins that add fixed information to every package."""

from copy import deepcopy
from typing import Any, TypeVar

from pydantic import Field

from dataprovider.formats.options import Options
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


class AccessRights(Options):
    licence: str | None = None
    data_rights: str | None = Field(default=None, alias="dataRights")
    public_release_date: DateText | None = Field(default=None, alias="publicReleaseDate")


class Describe(Plugin, name="describe"):
    """Adds fixed descriptive values, tags, provenance and access rights."""

    values: dict[str, Any] = {}
    tags: list[str] = []
    provenance: dict[str, str] = {}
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
        if self.access_rights:
            for key, value in self.access_rights.model_dump(exclude_none=True).items():
                setattr(package.properties.pdi.access_right_information, key, value)
        package.describe(deepcopy(self.values))
        return package.tag(*self.tags) if self.tags else package
