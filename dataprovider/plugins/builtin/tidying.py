"""Plugins that acknowledge, delete or move source files once they are archived."""

import errno
import filecmp
import os
import shutil
from pathlib import Path

from pydantic import field_validator
from wcmatch import glob

from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem
from dataprovider.own_files import MOVED_MARKER
from dataprovider.plugins.arguments import Product, ProductFile, ProductFolder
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
        for file in delivered:
            # A sender may delete its copy on seeing this, so a changed file must wait its turn.
            if not file.has_changed():
                folder = (Path(file.root) if self.in_root else file.path.parent) / self.folder
                folder.mkdir(exist_ok=True)
                (folder / (file.name + self.extension)).touch()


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
    """Moves each archived source file below `to`. It never overwrites."""

    to: Path

    @hookimpl
    def output_folders(self, root: Path) -> list[Path]:
        return [root, self.to]

    @hookimpl
    def post_process(self, product: Product) -> None:
        if not (moved := [file for file in product.files if file.is_archived()]):
            return
        self._mark_the_folder()
        for file in moved:  # all of them first, so that a failure leaves a folder whole
            _duplicate(file, self.to / file.relative_path)
        for folder in product.folders:
            for empty in folder.empty_folders:
                (self.to / folder.relative_path / empty).mkdir(parents=True, exist_ok=True)
        for file in moved:
            file.remove()

    def _mark_the_folder(self) -> None:
        """So that scans keep out of it, also when no chain moves files there any more."""
        if not (marker := self.to / MOVED_MARKER).exists():
            self.to.mkdir(parents=True, exist_ok=True)
            marker.touch()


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
