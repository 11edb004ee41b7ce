"""Matches file names and paths against the globs that are written in chains.yaml."""

import re
from collections.abc import Iterable

from wcmatch import glob

from dataprovider.names import composed

_FLAGS = glob.BRACE | glob.GLOBSTAR | glob.DOTGLOB | glob.CASE | glob.FORCEUNIX


class Globs:
    """A set of globs, of which any one may match.

    A glob without `/` is matched against a file's name. A glob with `/` is matched against the
    file's path below the scan path.
    """

    def __init__(self, patterns: Iterable[str], any_case: Iterable[str] = ()) -> None:
        """Compiles the globs. Raises ValueError if one of them is not usable.

        `any_case` holds further names that match in upper or lower case. Each must be written in
        lower case, and may have a `*` at one end.
        """
        loose = list(any_case)
        self._loose_ends = tuple(name[1:] for name in loose if name.startswith("*"))
        self._loose_starts = tuple(name[:-1] for name in loose if name.endswith("*"))
        self._loose = frozenset(loose)
        # Every file of a scan is matched, and most globs are as simple as `*.tif` or `.*`. For
        # speed, such globs are tested as a suffix or a prefix, with no regular expression.
        others = {composed(pattern).rstrip("/") for pattern in patterns}
        self._ends = tuple(pattern[1:] for pattern in others if re.fullmatch(r"\*[\w.-]*", pattern))
        self._starts = tuple(
            pattern[:-1] for pattern in others if re.fullmatch(r"[\w.-]+\*", pattern)
        )
        others -= {*(f"*{end}" for end in self._ends), *(f"{start}*" for start in self._starts)}
        self._names = _compiled([pattern for pattern in others if "/" not in pattern])
        self._paths = _compiled(
            [pattern.removeprefix("./").lstrip("/") for pattern in others if "/" in pattern]
        )

    def match(self, name: str, path: str, start: int = 0) -> bool:
        """Returns whether any glob matches. `path[start:]` is the path below the scan path."""
        if not path.isascii():
            name, path, start = composed(name), composed(path[start:]), 0
        if self._loose and (
            (low := name.lower()).endswith(self._loose_ends)
            or low.startswith(self._loose_starts)
            or low in self._loose
        ):
            return True
        return (
            name.endswith(self._ends)
            or name.startswith(self._starts)
            or (self._names is not None and self._names.match(name) is not None)
            or (self._paths is not None and self._paths.match(path[start:]) is not None)
        )


def _compiled(patterns: list[str]) -> re.Pattern[str] | None:
    """Returns one regular expression for all the globs, or None if there are no globs."""
    try:
        expressions, _ = glob.translate(patterns, flags=_FLAGS)
    except Exception as error:  # The limit errors of wcmatch and bracex share no base class.
        raise ValueError(f"not a usable glob: {error}") from None
    return re.compile("|".join(f"(?:{it})" for it in expressions)) if expressions else None


def checked(pattern: str) -> str:
    """Returns the glob unchanged, for use as a validator. Raises ValueError if it is unusable."""
    Globs([pattern])
    return pattern
