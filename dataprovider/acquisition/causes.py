"""Groups failures by their cause, so that an operator can deal with many at once.

Two failures have the same cause if their messages differ only in paths, file names and numbers.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from dataprovider.content.checksums import fingerprint
from dataprovider.formats import json
from dataprovider.names import as_text, from_text

# This matches the parts of a message that vary: quoted text, paths, numbers and file names.
_PARTICULARS = re.compile(r'"[^"]*"|\S*[/\d]\S*|\S+\.\w+')
# Quoted text is no particular if it is a word or two, such as the name of a variable.
_QUOTED_WORDS = re.compile(r'"(?!.*\d{3})[^\W\d][\w -]{0,40}"')
# This is the key of the cause that all overdue products share.
OVERDUE = "overdue"


def key_of(error: str, subject: str) -> str:
    """Returns the key of a failure's cause: a hash of the message without its varying parts.

    `subject` is the path or the name of the product that has failed.
    """
    name = subject.rpartition("/")[2]
    general = (
        re.sub(rf"(?<!\S){re.escape(name)}(?![^\s,:.])", "", error[:300])
        if len(name) > 2 and name in error
        else error[:300]
    )
    own_names = (f'"{name}"', f'"{name.partition(".")[0]}"')

    def if_general(part: re.Match[str]) -> str:
        return part[0] if _QUOTED_WORDS.fullmatch(part[0]) and part[0] not in own_names else ""

    return fingerprint(" ".join(_PARTICULARS.sub(if_general, general).split()))


class Failure(NamedTuple):
    subject: str  # This is a file's path or a product's name.
    state: str
    reason: str


@dataclass
class Cause:
    key: str
    count: int = 0
    examples: list[Failure] = field(default_factory=list)  # Only the first three are kept.


class Causes(dict[str, Cause]):
    """The causes of some failures, by their keys."""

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
    """Selects the failures that `restart-errors` retries. An empty scope selects them all."""

    session: str | None = None
    products: tuple[str, ...] = ()
    cause: str | None = None
    paths: tuple[str, ...] = ()  # These are failed files, which may have no product yet.

    @property
    def is_narrowed(self) -> bool:
        """Returns whether it has more than a session."""
        return bool(self.products or self.cause or self.paths)

    def to_text(self) -> str:
        """Returns the scope as text for the database. The session is stored separately."""
        return json.dumps([self.products, self.cause, *map(as_text, self.paths)]).decode()

    @classmethod
    def from_text(cls, session: str | None, text: str | None) -> Self:
        products, cause, *paths = json.loads(text.encode()) if text else ((), None)
        return cls(session, tuple(products), cause, tuple(map(from_text, paths)))
