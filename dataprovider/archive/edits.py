"""Corrects an AIP's description, and keeps the corrections so that they can be made again.

A record holds the AIP as corrected, and also the sum of its `Edits`. `redescribe` makes a version
from a new SIP, which knows nothing of them, so the ingest applies them to that version too.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from dataprovider.formats.json import Json, member

_TAGS = ("properties", "pdi", "contextInformation", "tags")
_VALUES = ("properties", "descriptiveInformation")
_RELEASE_DATE = ("properties", "pdi", "accessRightInformation", "publicReleaseDate")


@dataclass(frozen=True)
class Edits:
    # These are descriptive values by key, in the order in which they are set. None unsets a key.
    values: Mapping[str, Any] = field(default_factory=dict)
    # In these two, True adds a name and False removes it.
    tags: Mapping[str, bool] = field(default_factory=dict)
    categories: Mapping[str, bool] = field(default_factory=dict)
    release_date: str | None = None  # An empty text takes the date away.

    def __bool__(self) -> bool:
        return bool(self.values or self.tags or self.categories or self.release_date is not None)

    def then(self, later: "Edits") -> "Edits":
        """Returns the edits that have the effect of these and then of the later ones."""
        earlier = {key: value for key, value in self.values.items() if key not in later.values}
        return Edits(
            {**earlier, **later.values},
            {**self.tags, **later.tags},
            {**self.categories, **later.categories},
            self.release_date if later.release_date is None else later.release_date,
        )

    def applied_to(self, aip: Json) -> Json:
        """Returns the AIP with the edits made. Making them a second time changes nothing.

        Categories are no part of the AIP: see `Record.categories`.
        """
        if self.values:
            values = member(aip, *_VALUES) or {}
            for key, value in self.values.items():
                values = _with_member(values, path_to(key, values), value)
            aip = _with_member(aip, _VALUES, values)
        if self.tags:
            aip = _with_member(aip, _TAGS, edited(member(aip, *_TAGS) or (), self.tags))
        if self.release_date is not None:
            aip = with_release_date(aip, self.release_date or None)
        return aip

    def to_json(self) -> Json:
        own = {"values": self.values, "tags": self.tags, "categories": self.categories}
        return own | {"releaseDate": self.release_date}

    @classmethod
    def from_json(cls, document: Json) -> Self:
        values, tags, categories = (dict(document[key]) for key in ("values", "tags", "categories"))
        return cls(values, tags, categories, document["releaseDate"])


NO_EDITS = Edits()


def edited(names: Iterable[str], changes: Mapping[str, bool]) -> list[str]:
    """Returns tags or categories with some added and some removed."""
    return [name for name in dict.fromkeys([*names, *changes]) if changes.get(name, True)]


def path_to(key: str, values: Json) -> tuple[str, ...]:
    """Returns the path of a descriptive value. Dots lead into nested values, as in `--where`."""
    return (key,) if key in values else tuple(key.split("."))


def release_date_of(aip: Json) -> str | None:
    return None if (date := member(aip, *_RELEASE_DATE)) is None else str(date)


def with_release_date(aip: Json, date: str | None) -> Json:
    return _with_member(aip, _RELEASE_DATE, date)


def _with_member(document: Json, path: tuple[str, ...], value: Any) -> Json:
    """Returns a copy of the document with a member set, or without it if `value` is None."""
    key, inner = path[0], document.get(path[0])
    if len(path) == 1:
        rest = {name: own for name, own in document.items() if name != key}
        return rest if value is None else document | {key: value}
    if not isinstance(inner, dict):
        if value is None:
            return document
        inner = {}
    return document | {key: _with_member(inner, path[1:], value)}
