"""The model of one entry under `collections:`, which describes a collection and sets its rules."""

from enum import StrEnum
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from dataprovider.clock import duration_text
from dataprovider.formats.faults import any_case
from dataprovider.formats.options import Options, StrictDuration


def _with_a_unit(value: Any) -> Any:
    """Refuses a bare number, which would mean seconds where days are far more likely."""
    if (text := str(value).strip()).replace(".", "").strip("0").isdecimal():
        raise ValueError(f'"{text}" needs a unit. For days, write {text}d.')
    return value


def _not_a_truth_value(value: Any) -> Any:
    """Refuses `true` and `false`.

    pydantic would read `versions: true` as 1, and all but the latest version would then expire.
    """
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false.")
    return value


_Period = Annotated[StrictDuration, BeforeValidator(_with_a_unit)]


class Retention(Options):
    """A rule by which versions expire. A version expires as soon as either limit says so."""

    keep: Annotated[_Period, Field(gt=0)] | None = None
    versions: Annotated[PositiveInt, BeforeValidator(_not_a_truth_value)] | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if not (self.keep or self.versions):
            raise ValueError("needs `keep`, `versions` or both, as in {keep: 30d}.")
        return self

    def __str__(self) -> str:
        keep = self.keep and f"keep {duration_text(self.keep)}"
        versions = self.versions and f"{self.versions} of each product's versions"
        return ", ".join(part for part in (keep, versions) if part)


class Access(StrEnum):
    RESTRICTED = "restricted"
    PUBLIC = "public"


class CollectionSettings(Options):
    title: str | None = None
    description: str | None = None
    licence: str | None = None
    keywords: list[str] = []
    access: Annotated[Access, any_case(Access, "a kind of access")] = Access.RESTRICTED
    embargo: _Period = 0
    retention: Retention | None = None

    @property
    def is_public(self) -> bool:
        return self.access == Access.PUBLIC

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {} if value is None else value
