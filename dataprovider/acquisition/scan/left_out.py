"""What a scan notices, beside the files that it takes.

Sorts what one kind's scan passes over: another kind or chain may take it, or else none does.

Why a kind of file does not take a path, and the mistake that is likely behind it. No I/O.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dataprovider import places
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.config.chain import LITTER, UNFINISHED, Chain, FileKind
from dataprovider.config.settings import Config
from dataprovider.names import below, folded, is_within, last_part
from dataprovider.places import is_remote
from dataprovider.plugins.builtin.scanning import RegularExpression
from dataprovider.plugins.globs import Globs

MOST_EXAMPLES = 3

_NO_MATCH = "it does not match"
_QUOTES = "\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb"


@dataclass
class ScanNotes:
    """For one scan path of one kind of file."""

    kind: str
    lists_all: bool = False  # that is left out, and not only examples
    problems: list[tuple[str, str]] = field(default_factory=list)  # paths, and why they failed
    rescan_at: float | None = None  # when a file that a scan plugin waits for will have settled
    too_old: int = 0
    set_aside: list[str] = field(default_factory=list)
    left_out_count: int = 0
    left_out: list[tuple[str, str]] = field(default_factory=list)  # paths, and why
    matching_folder: str | None = None

    @property
    def wants_a_reason(self) -> bool:
        return self.lists_all or len(self.left_out) < MOST_EXAMPLES

    def leave_out(self, path: str, reason: str) -> None:
        self.left_out_count += 1
        self.left_out += [(path, reason)] if self.wants_a_reason else []

    def hint(self) -> str | None:
        """For a scan that found no file."""
        return self.matching_folder and (
            f"The glob of {self.kind} matches no file, only folders such as "
            f"{self.matching_folder}. To take each as a product, write `folders` for `glob`."
        )


class _Neighbour(NamedTuple):
    kind: FileKind
    real_root: str
    counts_its_own: bool  # it is a scan path of the same chain, further in

    def takes(self, real: str, is_folder: bool) -> bool:
        """By its rules alone. A site's scan plugin may take any file."""
        kind, relative = self.kind, below(real, self.real_root)
        if relative is None or self.counts_its_own:
            return relative is not None or is_within(self.real_root, real)
        if kind.folder_around(self.real_root, f"{real}/." if is_folder else real):
            return True
        parts = relative.split("/")
        if any(kind.ignored.match(part, relative) for part in parts):
            return False
        if is_folder or (len(parts) > 1 and not kind.recursive):
            return kind.recursive
        if isinstance(kind.scan.plugin, RegularExpression):
            return bool(kind.scan.plugin.pattern.fullmatch(parts[-1]))
        return not kind.folders and kind.patterns.match(parts[-1], relative)


def counting_kind(chain: Chain, root: str) -> str:
    """So that each file is counted once: of the kinds that scan a path, the one that sees most."""
    own = {key: kind for key, kind in chain.files.items() if root in kind.roots}
    return min(own, key=lambda key: (not own[key].recursive, bool(own[key].folders)), default="")


class Leftovers:
    """`business` matches what plugins and this program keep in scan paths."""

    def __init__(self, config: Config, date: SinceDate, notes: ScanNotes, business: Globs) -> None:
        self._config, self._date, self._notes, self._business = config, date, notes, business
        self._chain, self._start = config.chain(date.chain), len(date.path.rstrip("/")) + 1
        self.is_counting = counting_kind(self._chain, date.path) == date.kind

    def note_unchosen(self, path: str) -> None:
        """For a file that the walk gave. Mostly it is of another kind, which is soon told."""
        if not self._of_siblings.match(last_part(path), path, self._start):
            self.note(path)

    def note(self, path: str, is_folder: bool = False, reason: str | None = None) -> None:
        """With a `reason`, no kind could take it."""
        if not self.is_counting or self._business.match(last_part(path), path, self._start):
            return
        real = os.path.join(self._real_root, path[self._start :])
        if reason or not any(it.takes(real, is_folder) for it in self._neighbours):
            why = self._notes.wants_a_reason and (reason or self._why(path, is_folder))
            self._notes.leave_out(path, why or "")

    def note_too_old(self, path: str) -> None:
        real = os.path.join(self._real_root, path[self._start :])
        if not any(it.takes(real, False) for it in self._neighbours):
            self._notes.leave_out(path, "it is older than the since-date")

    def _why(self, path: str, is_folder: bool) -> str:
        kinds = (it for it in self._chain.files.values() if self._date.path in it.roots)
        return why_none(kinds, path[self._start :], is_folder)

    @cached_property
    def _real_root(self) -> str:
        return places.identity(self._date.path)

    @cached_property
    def _of_siblings(self) -> Globs:
        own = self._chain.files[self._date.kind]
        alike = (it for it in self._chain.files.values() if it is not own and it.recursive)
        kinds = (it for it in alike if self._date.path in it.roots and it.ignore == own.ignore)
        return Globs(pattern for kind in kinds for pattern in kind.glob)

    @cached_property
    def _neighbours(self) -> list[_Neighbour]:
        found, own = [], (self._date.chain, self._date.kind, self._date.path)
        for name, chain in self._config.chains.items():
            places = ((key, root) for key, kind in chain.files.items() for root in kind.roots)
            for key, root in (it for it in places if (name, *it) != own):
                is_further_in = bool(below(real := self._resolved(root), self._real_root))
                if is_further_in or is_within(self._real_root, real):
                    found.append(
                        _Neighbour(chain.files[key], real, is_further_in and name == own[0])
                    )
        return found

    def _resolved(self, root: str) -> str:
        """Only if it is near ours: a far one's mount may hang."""
        ours = self._date.path
        if is_remote(root):
            return places.identity(root)
        if is_within(root, ours):
            return self._real_root + root.removeprefix(ours)
        is_beside = os.path.dirname(root) == os.path.dirname(ours)
        return os.path.realpath(root) if is_beside and os.path.islink(root) else root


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
