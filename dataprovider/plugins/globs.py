"""Globs as chains.yaml means them."""

import re
from collections.abc import Iterable

from wcmatch import glob

_FLAGS = glob.BRACE | glob.GLOBSTAR | glob.DOTGLOB | glob.CASE | glob.FORCEUNIX


class Globs:
    """A glob without `/` matches a name. One with `/` matches the path below the scan path."""

    def __init__(self, patterns: Iterable[str]) -> None:
        patterns = [pattern.rstrip("/") for pattern in patterns]
        self._names = _compiled([pattern for pattern in patterns if "/" not in pattern])
        self._paths = _compiled([p.removeprefix("./").lstrip("/") for p in patterns if "/" in p])

    def match(self, name: str, relative_path: str) -> bool:
        return bool(
            (self._names and self._names.match(name))
            or (self._paths and self._paths.match(relative_path))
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
