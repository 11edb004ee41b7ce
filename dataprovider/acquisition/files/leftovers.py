"""Sorts what one kind's scan passes over: another kind or chain may take it, or else none does."""

import os
from functools import cached_property
from typing import NamedTuple

from dataprovider import places
from dataprovider.acquisition.files import exclusions
from dataprovider.acquisition.files.scan_notes import ScanNotes
from dataprovider.acquisition.files.since import SinceDate
from dataprovider.config.chain import Chain, FileKind
from dataprovider.config.settings import Config
from dataprovider.names import below, is_within, last_part
from dataprovider.places import is_remote
from dataprovider.plugins.builtin.scanning import RegularExpression
from dataprovider.plugins.globs import Globs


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
        return exclusions.why_none(kinds, path[self._start :], is_folder)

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
