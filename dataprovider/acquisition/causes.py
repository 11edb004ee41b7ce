"""Failures that differ only in their paths, names and numbers have the same cause."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from dataprovider.content.checksums import fingerprint
from dataprovider.formats import json

_PARTICULARS = re.compile(r'"[^"]*"|\S*[/\d]\S*|\S+\.\w+')
OVERDUE = "overdue"


def key_of(error: str, subject: str) -> str:
    name = subject.rpartition("/")[2]
    general = (
        re.sub(rf"(?<!\S){re.escape(name)}(?![^\s,:.])", "", error[:300])
        if len(name) > 2 and name in error
        else error[:300]
    )
    return fingerprint(" ".join(_PARTICULARS.sub("", general).split()))


class Failure(NamedTuple):
    subject: str  # a path or a product name
    state: str
    reason: str


@dataclass
class Cause:
    key: str
    count: int = 0
    examples: list[Failure] = field(default_factory=list)  # the first few


class Causes(dict[str, Cause]):
    def add(self, failure: Failure) -> None:
        key = key_of(failure.reason, failure.subject)
        cause = self.setdefault(key, Cause(key))
        cause.count += 1
        cause.examples += [failure] if len(cause.examples) < 3 else []

    @classmethod
    def of(cls, failures: Iterable[Failure]) -> Self:
        found = cls()
        for failure in failures:
            found.add(failure)
        return found

    def largest_first(self) -> list[Cause]:
        return sorted(self.values(), key=lambda cause: -cause.count)


class Scope(NamedTuple):
    """Which failures to restart. With nothing set, all of them."""

    session: str | None = None
    products: tuple[str, ...] = ()
    cause: str | None = None

    def to_text(self) -> str:
        return json.dumps([self.products, self.cause]).decode()

    @classmethod
    def from_text(cls, session: str | None, text: str | None) -> Self:
        products, cause = json.loads(text.encode()) if text else ((), None)
        return cls(session, tuple(products), cause)
