"""Plugins that acknowledge, delete or move source files once they are archived."""

import errno
import filecmp
import os
import shutil
from collections import defaultdict
from itertools import chain
from pathlib import Path

from pydantic import field_validator
from wcmatch import glob

from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem
from dataprovider.names import LONGEST_NAME
from dataprovider.own_files import MOVED_MARKER
from dataprovider.plugins.arguments import File, Product, ProductFile, ProductFolder
from dataprovider.plugins.hooks import Plugin, hookimpl


class Acknowledge(Plugin, name="acknowledge"):
    """Writes an empty file for each source file or folder, in a sub-folder, to tell the sender."""

    folder: str = "ack_regards"
    extension: str = ".regards"
    in_root: bool = False

    @field_validator("folder")
    @classmethod
    def _is_a_name(cls, folder: str) -> str:
        if "/" in folder or folder in ("", ".", ".."):
            raise ValueError("must be the name of a sub-folder, with no / in it.")
        return folder

    @hookimpl
    def ignored_names(self) -> list[str]:
        return [glob.escape(self.folder)]

    @hookimpl
    def output_folders(self, root: Path) -> list[Path]:
        return [root / self.folder]

    @hookimpl
    def post_process(self, product: Product) -> None:
        loose = (file for file in product.files if "/" not in file.path_in_product)
        delivered: list[ProductFile | ProductFolder] = [*product.folders, *loose]
        # An earlier file's folder may have gone. If all have, it is the disk that is away.
        at_hand = [file for file in delivered if self._for(file).parent.parent.is_dir()]
        for file in at_hand or delivered:
            # A sender may delete its copy on seeing this, so a changed file must wait its turn.
            if not file.has_changed():
                (written := self._for(file)).parent.mkdir(exist_ok=True)
                written.touch()
                _withdrawn(written).unlink(missing_ok=True)
                if not file.is_folder and file.has_changed():
                    self.withdraw(file)

    def withdraw(self, file: File) -> None:
        self._for(file).rename(_withdrawn(self._for(file)))

    def reinstate(self, file: File) -> None:
        _withdrawn(self._for(file)).rename(self._for(file))

    def _for(self, file: File) -> Path:
        beside = Path(file.root) if self.in_root else Path(file.location).parent
        return beside / self.folder / (file.name + self.extension)


def _withdrawn(acknowledgement: Path) -> Path:
    """Where it waits, in case its file has only been touched."""
    return acknowledgement.with_name(f".dataprovider-withdrawn-{fingerprint(acknowledgement.name)}")


class Delete(Plugin, name="delete"):
    """Deletes each source file whose very bytes the archive holds."""

    @hookimpl
    def output_folders(self, root: Path) -> list[Path]:
        return [root]

    @hookimpl
    def post_process(self, product: Product) -> None:
        for file in product.files:
            file.remove()


class Move(Plugin, name="move"):
    """Moves each archived source file below `to`. It adds the version to a name in use."""

    to: Path

    @hookimpl
    def output_folders(self, root: Path) -> list[Path]:
        return [root, self.to]

    @hookimpl
    def post_process(self, product: Product) -> None:
        if not (moved := [file for file in product.files if file.is_archived()]):
            return
        self._mark_the_folder()
        by_part = defaultdict(list)  # each folder, and each file that is in none
        for file in moved:
            inner = file.path_in_product.partition("/")[2]
            by_part[
                file.relative_path.removesuffix(f"/{inner}") if inner else file.relative_path
            ].append((inner, file))
        empty = {folder.relative_path: folder.empty_folders for folder in product.folders}
        for part, files in by_part.items():  # all first, so that a failure leaves a folder whole
            target = _free_name(self.to / part, files, (product.sip_id or "").rpartition(":")[2])
            for inner, file in files:
                _duplicate(file, target / inner)
            for inner in empty.get(part, ()):
                (target / inner).mkdir(parents=True, exist_ok=True)
        for file in moved:
            file.remove()

    def _mark_the_folder(self) -> None:
        """So that scans keep out of it, also when no chain moves files there any more."""
        if not (marker := self.to / MOVED_MARKER).exists():
            self.to.mkdir(parents=True, exist_ok=True)
            marker.touch()


def _free_name(wanted: Path, files: list[tuple[str, ProductFile]], version: str) -> Path:
    """`daily.V2.csv`, if `daily.csv` has other bytes. A second attempt comes to the same name."""

    def is_free(target: Path) -> bool:
        there = ((target / inner, file) for inner, file in files if os.path.lexists(target / inner))
        return all(it.is_file() and filecmp.cmp(it, file.path, shallow=False) for it, file in there)

    marks = (version, *(f"{version}-{number}" for number in range(2, 1000)))
    stem = os.fsdecode(
        os.fsencode(wanted.stem)[: LONGEST_NAME - len(os.fsencode(wanted.suffix)) - 16]
    )
    marked = (wanted.with_name(f"{stem}.{mark}{wanted.suffix}") for mark in marks)
    first = next(marked)
    choices = (first, wanted) if first.exists() else (wanted, first)
    return next(filter(is_free, chain(choices, marked)), wanted)


def _duplicate(file: ProductFile, target: Path) -> None:
    """Gives the file a second name, or a copy. Unlike a rename, a link fails on a name in use."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        try:
            os.link(file.path.resolve(), target)
        except OSError as error:
            if error.errno not in (errno.EXDEV, errno.EPERM, errno.ENOTSUP):
                raise
            _copy(file.path, target)
    except FileExistsError:
        if target.resolve() == file.path.resolve():
            raise Problem(f"{target} is the file itself. Set `to` to another folder") from None
        if not filecmp.cmp(file.path, target, shallow=False):  # the same bytes: an earlier attempt
            raise Problem(f"{target} already exists, with other content. Move it away") from None


def _copy(source: Path, target: Path) -> None:
    if os.path.lexists(target):
        raise FileExistsError
    unfinished = target.with_name(f".{fingerprint(target.name)}.part")
    try:
        shutil.copy2(source, unfinished)
        if os.path.lexists(target):
            raise FileExistsError
        unfinished.rename(target)
    finally:
        unfinished.unlink(missing_ok=True)
