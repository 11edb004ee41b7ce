"""Why a kind of file does not take a path, and the mistake that is likely behind it. No I/O."""

import re
from collections.abc import Iterable

from dataprovider.config.chain import LITTER, UNFINISHED, FileKind
from dataprovider.names import folded, last_part
from dataprovider.plugins.globs import Globs

_NO_MATCH = "it does not match"
_QUOTES = "\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb"


def why_none(kinds: Iterable[FileKind], relative: str, is_folder: bool) -> str:
    """The reason that names a mistake, or else all of them."""
    reasons = list(dict.fromkeys(why_not(kind, relative, is_folder) for kind in kinds))
    joined = "; ".join(reasons).replace(f"; {_NO_MATCH}", " or")
    return next((reason for reason in reasons if ". " in reason), joined)


def why_not(kind: FileKind, relative: str, is_folder: bool = False) -> str:
    parts = relative.split("/")
    if any(kind.ignored.match(part, relative) for part in parts):
        return _why_ignored(kind, parts)
    if (len(parts) > 1 or is_folder) and not kind.recursive:
        return f"it is {'' if is_folder else 'in '}a sub-folder, and `recursive` is false"
    if kind.folders:
        tries = ["/".join(parts[:depth]) for depth in range(1, len(parts))]
        reason = f"it is in no folder that matches {', '.join(kind.folders)}"
        return reason + _likely_mistake(kind.folders, tries)
    if kind.glob and not kind.patterns.match(parts[-1], relative):
        return f"{_NO_MATCH} {', '.join(kind.glob)}" + _likely_mistake(kind.glob, [relative])
    return f"the {kind.scan.name} scan passes over it"


def _why_ignored(kind: FileKind, parts: list[str]) -> str:
    own = ((it, Globs([it])) for it in kind.ignore or ())
    usual = ((it, Globs([], [it])) for it in kind.usually_ignored)
    relative = "/".join(parts)
    pattern = next(
        it for it, globs in (*own, *usual) if any(globs.match(p, relative) for p in parts)
    )
    what = (
        ""
        if kind.ignore
        else " as litter"
        if pattern in LITTER
        else " as an unfinished upload" * (pattern in UNFINISHED)
    )
    return f"it matches {pattern}, which is ignored{what}"


def _likely_mistake(patterns: list[str], paths: list[str]) -> str:
    loose = Globs(map(folded, patterns))
    if any(loose.match(last_part(path), path) for path in map(folded, paths)):
        return (
            ". It would, but for its letter case or accents. Give the glob as a list of each form"
        )
    return next((f". The glob {slip}" for slip in map(slip_in, patterns) if slip), "")


def slip_in(pattern: str) -> str | None:
    if set(pattern) & set(_QUOTES):
        return 'has curly quotes, which are taken as part of the name. Type straight ones: "'
    if re.search(r"[,;|]", re.sub(r"\{[^}]*\}|\[[^]]*\]", "", pattern)) or " *" in pattern:
        return 'is one pattern, with a comma or the like in it. Write a list: ["*.nc", "*.h5"]'
    if pattern != pattern.strip():
        return "has a space at one end"
    if re.match(r"\^|\.\*.", pattern) or pattern.endswith("$"):
        return "looks like a regular expression. Write *.nc, or use `scan: regex`"
    return None
