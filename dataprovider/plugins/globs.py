"""Globs as chains.yaml means them."""

import re
from collections.abc import Iterable

from wcmatch import glob

from dataprovider.names import composed

_FLAGS = glob.BRACE | glob.GLOBSTAR | glob.DOTGLOB | glob.CASE | glob.FORCEUNIX


class Globs:
    """A glob without `/` matches a name. One with `/` matches the path below the scan path."""

    def __init__(self, patterns: Iterable[str], any_case: Iterable[str] = ()) -> None:
        """`any_case` are names in lower case, which may have a `*` at one end."""
        loose = list(any_case)
        self._loose_ends = tuple(it[1:] for it in loose if it.startswith("*"))
        self._loose_starts = tuple(it[:-1] for it in loose if it.endswith("*"))
        self._loose = frozenset(loose)
        # Every file of a scan meets these, and most are as plain as `*.tif` or `.*`.
        others = {composed(pattern).rstrip("/") for pattern in patterns}
        self._ends = tuple(it[1:] for it in others if re.fullmatch(r"\*[\w.-]*", it))
        self._starts = tuple(it[:-1] for it in others if re.fullmatch(r"[\w.-]+\*", it))
        others -= {*(f"*{end}" for end in self._ends), *(f"{start}*" for start in self._starts)}
        self._names = _compiled([it for it in others if "/" not in it])
        self._paths = _compiled([it.removeprefix("./").lstrip("/") for it in others if "/" in it])

    def match(self, name: str, path: str, start: int = 0) -> bool:
        """The path below the scan path is `path[start:]`."""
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
    try:
        expressions, _ = glob.translate(patterns, flags=_FLAGS)
    except Exception as error:  # wcmatch and bracex have no common base for their limits
        raise ValueError(f"not a usable glob: {error}") from None
    return re.compile("|".join(f"(?:{it})" for it in expressions)) if expressions else None


def checked(pattern: str) -> str:
    Globs([pattern])
    return pattern
