"""Counts the files that a scan leaves out, and explains why.

A file is "left out" if no kind of file of any chain takes it. Each scan is for one kind, so
`Leftovers` checks whether another kind or chain would take a path that the scan passed over.
`ScanNotes` holds the result, with everything else that the scan noticed.

`why_not` and its helpers say why a kind does not take a path, and which mistake in chains.yaml is
the likely cause. They do no I/O.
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
    """What a scan of one scan path for one kind notices, besides the files that it takes."""

    kind: str
    lists_all: bool = False  # If True, `left_out` has every path, and not only a few examples.
    # These are the paths that could not be scanned, each with the reason.
    problems: list[tuple[str, str]] = field(default_factory=list)
    # This is when the files that a scan plugin is waiting for will have settled.
    rescan_at: float | None = None
    too_old: int = 0  # This counts the files that are older than the configured since-date.
    # An interrupted removal has left these files under temporary names.
    set_aside: list[str] = field(default_factory=list)
    left_out_count: int = 0
    left_out: list[tuple[str, str]] = field(default_factory=list)  # Each is a path and the reason.
    matching_folder: str | None = None  # This is the first folder that matches the kind's glob.

    @property
    def wants_a_reason(self) -> bool:
        return self.lists_all or len(self.left_out) < MOST_EXAMPLES

    def leave_out(self, path: str, reason: str) -> None:
        self.left_out_count += 1
        self.left_out += [(path, reason)] if self.wants_a_reason else []

    def hint(self) -> str | None:
        """Returns advice for a scan that found no file, if its glob matched a folder. Else None."""
        return self.matching_folder and (
            f"The glob of {self.kind} matches no file, only folders such as "
            f"{self.matching_folder}. To take each as a product, write `folders` for `glob`."
        )


class _Neighbour(NamedTuple):
    """Another scan path, of any kind or chain, that overlaps the one being scanned."""

    kind: FileKind
    real_root: str
    # This is True for a scan path of the same chain that lies below ours. Its own scan counts the
    # files that are left out there.
    counts_its_own: bool

    def takes(self, real: str, is_folder: bool) -> bool:
        """Returns whether this neighbour would take, enter or count the resolved path `real`.

        Only the configured rules are applied. A site's own scan plugin is not called, and is
        assumed to take any file.
        """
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
    """Returns the kind whose scan counts the files that are left out of a scan path.

    Several kinds may scan one path, and each file must be counted only once. The kind that sees the
    most files is chosen. Returns "" if no kind scans the path.
    """
    own = {key: kind for key, kind in chain.files.items() if root in kind.roots}
    return min(own, key=lambda key: (not own[key].recursive, bool(own[key].folders)), default="")


class Leftovers:
    """Notes the paths that one scan passes over, if no other kind or chain takes them.

    `business` matches the files that plugins and dataprovider itself keep in scan paths, such as
    markers. Those files never count as left out.
    """

    def __init__(self, config: Config, date: SinceDate, notes: ScanNotes, business: Globs) -> None:
        self._config, self._date, self._notes, self._business = config, date, notes, business
        self._chain, self._start = config.chain(date.chain), len(date.path.rstrip("/")) + 1
        self.is_counting = counting_kind(self._chain, date.path) == date.kind

    def note_unchosen(self, path: str) -> None:
        """Notes a file that the walk found and the scan plugin did not choose.

        Most such files belong to another kind of the same chain, so that quick test comes first.
        """
        if not self._of_siblings.match(last_part(path), path, self._start):
            self.note(path)

    def note(self, path: str, is_folder: bool = False, reason: str | None = None) -> None:
        """Counts a path as left out, unless a neighbour takes it.

        Pass a `reason` if no kind at all could take the path. The neighbours are then not asked.
        """
        if not self.is_counting or self._business.match(last_part(path), path, self._start):
            return
        real = os.path.join(self._real_root, path[self._start :])
        if reason or not any(neighbour.takes(real, is_folder) for neighbour in self._neighbours):
            why = self._notes.wants_a_reason and (reason or self._why(path, is_folder))
            self._notes.leave_out(path, why or "")

    def note_too_old(self, path: str) -> None:
        real = os.path.join(self._real_root, path[self._start :])
        if not any(neighbour.takes(real, False) for neighbour in self._neighbours):
            self._notes.leave_out(path, "it is older than the since-date")

    def _why(self, path: str, is_folder: bool) -> str:
        kinds = (kind for kind in self._chain.files.values() if self._date.path in kind.roots)
        return why_none(kinds, path[self._start :], is_folder)

    @cached_property
    def _real_root(self) -> str:
        return places.identity(self._date.path)

    @cached_property
    def _of_siblings(self) -> Globs:
        """Returns the globs of the chain's other recursive kinds with this path and `ignore`."""
        own = self._chain.files[self._date.kind]
        alike = (kind for kind in self._chain.files.values() if kind is not own and kind.recursive)
        kinds = (
            kind for kind in alike if self._date.path in kind.roots and kind.ignore == own.ignore
        )
        return Globs(pattern for kind in kinds for pattern in kind.glob)

    @cached_property
    def _neighbours(self) -> list[_Neighbour]:
        found, own = [], (self._date.chain, self._date.kind, self._date.path)
        for name, chain in self._config.chains.items():
            scan_paths = ((key, root) for key, kind in chain.files.items() for root in kind.roots)
            for key, root in (pair for pair in scan_paths if (name, *pair) != own):
                is_further_in = bool(below(real := self._resolved(root), self._real_root))
                if is_further_in or is_within(self._real_root, real):
                    found.append(
                        _Neighbour(chain.files[key], real, is_further_in and name == own[0])
                    )
        return found

    def _resolved(self, root: str) -> str:
        """Returns another scan path, with links resolved only if it is inside or beside ours.

        An unrelated local path is not touched, because it may be on a mount that hangs.
        """
        ours = self._date.path
        if is_remote(root):
            return places.identity(root)
        if is_within(root, ours):
            return self._real_root + root.removeprefix(ours)
        is_beside = os.path.dirname(root) == os.path.dirname(ours)
        return os.path.realpath(root) if is_beside and os.path.islink(root) else root


def why_none(kinds: Iterable[FileKind], relative: str, is_folder: bool) -> str:
    """Returns why none of the kinds takes a path.

    If one reason points out a likely mistake, which it does in a second sentence, only that reason
    is returned. Otherwise all the reasons are joined.
    """
    reasons = list(dict.fromkeys(why_not(kind, relative, is_folder) for kind in kinds))
    joined = "; ".join(reasons).replace(f"; {_NO_MATCH}", " or")
    return next((reason for reason in reasons if ". " in reason), joined)


def why_not(kind: FileKind, relative: str, is_folder: bool = False) -> str:
    """Returns why a kind does not take a path, which is given relative to the scan path."""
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
    own = ((glob, Globs([glob])) for glob in kind.ignore or ())
    usual = ((glob, Globs([], [glob])) for glob in kind.usually_ignored)
    relative = "/".join(parts)
    pattern = next(
        glob for glob, globs in (*own, *usual) if any(globs.match(part, relative) for part in parts)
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
    """Returns text about a likely mistake in the globs, to append to a reason. It may be empty."""
    loose = Globs(map(folded, patterns))
    if any(loose.match(last_part(path), path) for path in map(folded, paths)):
        return (
            ". It would, but for its letter case or accents. Give the glob as a list of each form"
        )
    return next((f". The glob {slip}" for slip in map(slip_in, patterns) if slip), "")


def slip_in(pattern: str) -> str | None:
    """Describes a common typing mistake in a glob, or returns None if it shows none."""
    if set(pattern) & set(_QUOTES):
        return 'has curly quotes, which are taken as part of the name. Type straight ones: "'
    if re.search(r"[,;|]", re.sub(r"\{[^}]*\}|\[[^]]*\]", "", pattern)) or " *" in pattern:
        return 'is one pattern, with a comma or the like in it. Write a list: ["*.nc", "*.h5"]'
    if pattern != pattern.strip():
        return "has a space at one end"
    if re.match(r"\^|\.\*.", pattern) or pattern.endswith("$"):
        return "looks like a regular expression. Write *.nc, or use `scan: regex`"
    return None
