"""Preservation description information: the five `pdi` sections."""

from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from dataprovider.formats.json import Json
from dataprovider.oais.part import DateText, Part

T = TypeVar("T")

# Some programs write null for an empty section or list. These types read null as empty.
Section = Annotated[T, BeforeValidator(lambda value: {} if value is None else value)]
Entries = Annotated[list[T], BeforeValidator(lambda value: [] if value is None else value)]

PDI_SECTIONS = (
    "contextInformation",
    "referenceInformation",
    "provenanceInformation",
    "fixityInformation",
    "accessRightInformation",
)


class Event(Part):
    date: DateText
    comment: str
    type: str | None = None


class ContextInformation(Part):
    tags: Entries[Annotated[str, Field(max_length=500)]] = Field(default_factory=list)


class ProvenanceInformation(Part):
    history: Entries[Event] = Field(default_factory=list)
    facility: str | None = None
    instrument: str | None = None
    filter: str | None = None
    detector: str | None = None
    proposal: str | None = None
    additional: Section[Json] = Field(default_factory=dict)


class AccessRightInformation(Part):
    licence: str | None = None
    data_rights: str | None = None
    # A date that cannot be read is no reason to refuse the files. It hides them from the public.
    public_release_date: str | None = None


def _empty(section: type[Part]) -> Any:
    return Field(default_factory=section)


class PreservationDescription(Part):
    context_information: Section[ContextInformation] = _empty(ContextInformation)
    reference_information: Section[Json] = Field(default_factory=dict)
    provenance_information: Section[ProvenanceInformation] = _empty(ProvenanceInformation)
    fixity_information: Section[Json] = Field(default_factory=dict)
    access_right_information: Section[AccessRightInformation] = _empty(AccessRightInformation)


def with_all_sections(pdi: Json | None) -> Json:
    """Returns a copy of `pdi` with all five sections, even empty, as REGARDS' schema requires."""
    complete = dict(pdi or {})
    for section in PDI_SECTIONS:
        complete[section] = complete.get(section) or {}
    return complete
