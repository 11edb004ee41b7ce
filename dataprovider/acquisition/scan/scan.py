"""Scans one scan path: walks its source, and filters the files through the kind's scan plugin."""

import os
import stat
import time
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from pathlib import Path

from dataprovider import calls, own_files
from dataprovider.acquisition.folders.summary import WholeFolders
from dataprovider.acquisition.scan.left_out import Leftovers, ScanNotes
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.acquisition.scan.walk import ScanRules, Walk
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.validation.naming import product_name
from dataprovider.batches import Stop
from dataprovider.clock import NANOSECONDS
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem
from dataprovider.names import below
from dataprovider.plugins.arguments import File, Folder
from dataprovider.plugins.globs import Globs
from dataprovider.plugins.step import PluginFailure
from dataprovider.sources.original import Original
from dataprovider.sources.source import NOTHING_THERE, Source


class PathScan:
    """The scan of one scan path for one kind of file.

    It is also the `scan` argument of scan plugins. `plugins.arguments.Scan` describes the methods
    that they may call.
    """

    def __init__(
        self, config: Config, date: SinceDate, stop: Stop, source: Source | None = None
    ) -> None:
        self._config, self._date, self._stop = config, date, stop
        self._chain = config.chain(date.chain)
        self._kind = self._chain.files[date.kind]
        self.notes = ScanNotes(date.kind)
        # This is the file that the scan plugin was given last.
        self._last_given: File | None = None
        # Chains may share a folder, so each keeps out of what its neighbours write there too.
        neighbours = [chain for chain in config.chains.values() if chain.overlaps(self._chain)]
        steps = [step for chain in neighbours for step in chain.post_process]
        steps += self._chain.validators + self._kind.validators
        declared = (name for step in steps for name in step.declared("ignored_names"))
        # These globs match the files that dataprovider and plugins keep in scan paths, such as
        # markers and acknowledgements. The walk skips those files.
        self.business = [own_files.ALL, *(glob for glob in declared if glob not in self._kind.glob)]
        others = [step for kind in self._chain.files.values() for step in kind.validators]
        companions = (name for step in others for name in step.declared("ignored_names"))
        self._leftovers = Leftovers(config, date, self.notes, Globs([*self.business, *companions]))
        # This is an ordered set of the files that the scan plugin was given and has not chosen.
        self._unchosen: dict[str, None] = {}
        self._own_places = OwnPlaces(config, date.chain, date.path)
        whole = (
            WholeFolders(config, date.chain, date.kind, date.path) if self._kind.folders else None
        )
        self._may_meet_folders = self._chain.has_folders and not whole
        rules = ScanRules(
            recursive=self._kind.recursive,
            ignored=Globs([*self.business, *(self._kind.ignore or ())], self._kind.usually_ignored),
            own_places=self._own_places,
            whole_folders=whole,
            stop=stop,
            on_failure=self._report_unreadable,
            on_set_aside=self.notes.set_aside.append,
            on_folder=self._note_a_folder,
            on_passed_over=self._leftovers.note,
        )
        self.source = source or Sources(config, date.chain, stop)[date.path]
        self._walk = Walk(self.source, rules)

    def note_all_that_is_left_out(self) -> None:
        """Makes the scan list every path left out, even if another kind's scan counts them."""
        self.notes.lists_all = self._leftovers.is_counting = True

    def files(self, hints: Collection[str] | None = None) -> Iterator[File]:
        """Yields the files that the kind takes, except any that are too old.

        With `hints`, only those paths are looked at. Failures are not raised, but are added to
        `notes.problems`.
        """
        root = self._date.path
        try:
            self._own_places.require_outside(self.source)
            found = self._walk.files() if hints is None else self._walk.files_at(hints)
            while True:
                self._last_given = None
                try:
                    yield from self._chosen_from(found)
                    return
                except PluginFailure as failure:
                    if self._last_given is None:
                        raise
                    # Fail only that file. The loop calls the plugin again for the remaining files.
                    self.report(self._last_given.location, str(failure))
        except OSError as error:
            self._report_unreadable(root, error)
        except PluginFailure as failure:
            self.report(root, str(failure))

    def _chosen_from(self, found: Iterator[File]) -> Iterator[File]:
        """Calls the scan plugin, yields the files that it chooses, and notes the others."""
        step, root = self._kind.scan, self._date.path
        with step.running(root):
            fed = self._one_by_one(found) if step.is_risky else found
            if self._leftovers.is_counting and not step.needs("scan"):
                fed = self._noting_the_unchosen(fed, is_lazy=step.is_built_in)
            chosen = step(root=Path(root), files=fed, scan=self) or ()
            takes_all = self._date.floor is None and not self._may_meet_folders
            yield from found if chosen is fed and takes_all else self._kept(chosen)
        for path in self._unchosen:
            self._leftovers.note_unchosen(path)

    def _noting_the_unchosen(self, found: Iterator[File], is_lazy: bool) -> Iterator[File]:
        """Yields the files, and holds each in `_unchosen` until the plugin chooses it.

        A plugin that `is_lazy` decides on one file before it asks for the next, so a file that it
        has not chosen by then is noted at once.
        """
        unchosen, note = self._unchosen, self._leftovers.note_unchosen
        for file in found:
            unchosen[file.location] = None
            yield file
            if unchosen and is_lazy:
                note(unchosen.popitem()[0])

    def _note_a_folder(self, path: str) -> None:
        """Remembers the first folder that matches the kind's glob, for `ScanNotes.hint`."""
        is_wanted = self._kind.glob and not self.notes.matching_folder
        if is_wanted and self._kind.may_take(self._date.path, path):
            self.notes.matching_folder = path

    @property
    def is_risky(self) -> bool:
        """Returns whether the scan calls a plugin that may crash or hang, so needs a worker."""
        naming = (kind.product or self._chain.product for kind in self._chain.files.values())
        asks_for_names = self._may_meet_folders and any(step and step.is_risky for step in naming)
        return self._kind.scan.is_risky or asks_for_names

    def _one_by_one(self, found: Iterator[File]) -> Iterator[File]:
        """Yields the files to a risky plugin, and records which one it was given last.

        A failure, a crash or a hang is then blamed on that file. A file on which an earlier try
        crashed or hung is reported and skipped.
        """
        for file in found:
            try:
                calls.move_on_to(file.location)
            except calls.Condemned as verdict:
                self.report(file.location, str(self._kind.scan.failure(str(verdict))))
            else:
                self._last_given = file
                # A file on a server is downloaded only if the plugin asks for its content.
                file._origin = Original(
                    self.source, file.location, file.size, file.mtime_ns, file.ctime_ns
                )
                yield file
        self._last_given = None
        calls.move_on_to(self._date.path)

    def _kept(self, chosen: Iterable[File | Path]) -> Iterator[File]:
        """Yields the plugin's choices, except files that are too old or in another product."""
        for item in chosen:
            file = item if isinstance(item, File) else self._file_at(item)
            self._unchosen.pop(file.location if file else "", None)
            if file and self._may_meet_folders and self._is_in_another_product(file):
                continue
            if file and self._is_recent_enough(file):
                yield file
            elif file:
                self.notes.too_old += 1
                self._leftovers.note_too_old(file.location)

    def _is_in_another_product(self, file: File) -> bool:
        """Returns whether the file is inside a folder that is taken whole as another product.

        For example, a `*.png` glob for previews must not make products of the images inside such
        folders.
        """
        for kind in self._chain.files.values():
            for root in kind.roots:
                if location := kind.folder_around(root, file.location):
                    try:
                        folder = product_name(Folder(location, root, 0, 0, 0), kind, self._chain)
                        return folder != product_name(file, self._kind, self._chain)
                    except Problem:
                        return True
        return False

    def _file_at(self, path: str | os.PathLike[str]) -> File | None:
        """Returns the file at a path that a plugin returned, or None if it cannot be taken.

        A path below the scan path must pass the same rules as the files that the walk finds. Any
        other path, such as one in the work folder, only has to be a regular file.
        """
        local_root = self.source.local_path(root := self._date.path)
        location = os.path.abspath(os.path.join(local_root, path))
        if (relative := below(location, local_root)) and not location.startswith(self._work_path):
            wanted = os.path.join(root, relative)
            first = next(self._walk.files_at([wanted]), None)
            return first if first and first.location == wanted and not first.is_folder else None
        try:
            status = os.stat(location)
        except OSError as error:
            if error.errno not in NOTHING_THERE:
                self._report_unreadable(location, error)
            return None
        return File.of(location, self._date.path, status) if stat.S_ISREG(status.st_mode) else None

    def _report_unreadable(self, path: str, error: OSError) -> None:
        self.report(path, f"cannot be scanned: {error.strerror}")

    @cached_property
    def _work_path(self) -> str:
        name = fingerprint(f"{self._date.chain}\0{self._date.kind}\0{self._date.path}")
        return str(self._config.work_dir / "scans" / name)

    @property
    def work_dir(self) -> Path:
        os.makedirs(self._work_path, exist_ok=True)
        return Path(self._work_path)

    def is_wanted(self, file: File) -> bool:
        return self._is_recent_enough(file) and any(self._walk.files_at([file.location]))

    def _is_recent_enough(self, file: File) -> bool:
        return self._date.floor is None or file.mtime_ns / NANOSECONDS >= self._date.floor

    def has_settled(self, file: File) -> bool:
        now, settle = time.time(), self._chain.settle
        if self.source.settled_at(file, now, settle) <= now:
            return True
        # The ledger has no entry for this file, so the time when it was first seen is kept in the
        # work folder.
        note, stamp = self.work_dir / f"{fingerprint(file.location)}.seen", repr(file.stamp)
        was, _, first_seen = (note.read_text() if note.exists() else "").partition("\n")
        if was != stamp or not first_seen:
            note.write_text(f"{stamp}\n{(first_seen := str(now))}")
        if (moment := self.source.settled_at(file, min(float(first_seen), now), settle)) <= now:
            return True
        self.notes.rescan_at = max(self.notes.rescan_at or 0, moment)
        return False

    def leave_out(self, path: Path, reason: str) -> None:
        self.notes.leave_out(str(path), reason)

    def report(self, path: Path | str, reason: str) -> None:
        self._unchosen.pop(str(path), None)
        self.notes.problems.append((str(path), reason))
