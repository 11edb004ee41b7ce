"""Plugins that acknowledge, delete or move source files once they are archived."""

import errno
import filecmp
import os
import posixpath
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Self

from pydantic import ModelWrapValidatorHandler, PrivateAttr, field_validator, model_validator
from wcmatch import glob

from dataprovider.content.checksums import fingerprint
from dataprovider.errors import Problem
from dataprovider.formats.server_url import ServerUrl, looks_like_a_url
from dataprovider.names import LONGEST_NAME, is_remote, is_within, url_of
from dataprovider.own_files import MOVED_MARKER
from dataprovider.plugins.arguments import File, Origin, Product, ProductFile, ProductFolder
from dataprovider.plugins.hooks import Plugin, hookimpl

_Files = list[tuple[str, ProductFile]]  # each with its path in its folder, if it is in one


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
            if file._origin and file._origin.exists() and not file.has_changed():
                file._origin.remote.touch(self.location_for(file._origin))
        delivered = [file for file in delivered if not file._origin]
        # An earlier file's folder may have gone. If all have, it is the disk that is away.
        at_hand = [file for file in delivered if self._for(file).parent.parent.is_dir()]
        for file in at_hand or delivered:
            # A sender may delete its copy on seeing this, so a changed file must wait its turn.
            if not file.has_changed():
                (written := self._for(file)).parent.mkdir(exist_ok=True)
                written.touch()
                Path(withdrawn_as(str(written))).unlink(missing_ok=True)
                if not file.is_folder and file.has_changed():
                    written.rename(withdrawn_as(str(written)))

    def location_for(self, file: File | Origin) -> str:
        folder, _, name = file.location.rpartition("/")
        return f"{file.root if self.in_root else folder}/{self.folder}/{name}{self.extension}"

    def _for(self, file: File) -> Path:
        return Path(self.location_for(file))


def withdrawn_as(location: str) -> str:
    """Where an acknowledgement waits, in case its file has only been touched."""
    folder, _, name = location.rpartition("/")
    return f"{folder}/.dataprovider-withdrawn-{fingerprint(name)}"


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
    _as_written: str = PrivateAttr(default="")

    @model_validator(mode="wrap")
    @classmethod
    def _note_the_spelling(cls, value: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        move = handler(value)
        if isinstance(value, dict):
            move._as_written = getattr(value["to"], "written", str(value["to"]))
        return move

    def require_reach_from(self, roots: list[str]) -> None:
        """Raises ValueError. A file is moved on the server, or the machine, where it lies."""
        for root in roots:
            if is_remote(root) and is_within(root, self._on_the_server_of(root)):
                raise ValueError(f"move: `to` must not be {root} itself, nor a folder above it.")
            if not is_remote(root) and looks_like_a_url(self._as_written):
                raise ValueError(f"move: `to` is on a server, and {root} is not.")

    def _on_the_server_of(self, root: str) -> str:
        """A relative `to` starts at the scan path there."""
        url = ServerUrl.parse(url_of(root))
        if not looks_like_a_url(self._as_written):
            path = posixpath.normpath(posixpath.join(url.path or "/", self._as_written))
            return url.server + path.rstrip("/")
        to = ServerUrl.parse(self._as_written)
        if (to.scheme, to.host, to.port) != (url.scheme, url.host, url.port):
            raise ValueError(f"move: `to` must be on the same server as {root}.")
        return url.server + to.path

    @hookimpl
    def output_folders(self, root: Path) -> list[Path]:
        return [root, self.to]

    @hookimpl
    def post_process(self, product: Product) -> None:
        if not (moved := [file for file in product.files if file.is_archived()]):
            return
        by_part = defaultdict(list)  # each folder, and each file that is in none
        for file in moved:
            inner = file.path_in_product.partition("/")[2]
            part = file.relative_path.removesuffix(f"/{inner}") if inner else file.relative_path
            by_part[part].append((inner, file))
        empty = {folder.relative_path: folder.empty_folders for folder in product.folders}
        version = (product.sip_id or "").rpartition(":")[2]
        for part, files in by_part.items():  # all first, so that a failure leaves a folder whole
            if origin := files[0][1]._origin:
                self._move_on_server(origin, part, files, version, empty.get(part, []))
                continue
            self._mark_the_folder()
            target = _free_name(self.to / part, files, version)
            for inner, file in files:
                _duplicate(file, target / inner)
            for inner in empty.get(part, ()):
                (target / inner).mkdir(parents=True, exist_ok=True)
        for file in (it for it in moved if not it._origin):
            file.remove()

    def _move_on_server(
        self, origin: Origin, part: str, files: _Files, version: str, empty_folders: list[str]
    ) -> None:
        remote, to = origin.remote, self._on_the_server_of(origin.root)
        if not remote.look(marker := f"{to}/{MOVED_MARKER}"):
            remote.touch(marker)

        def is_free(name: Path) -> bool:
            pairs = ((file._origin, f"{to}/{name / inner}") for inner, file in files)
            return all(own and own.is_same_as(location) is not False for own, location in pairs)

        names = _names(Path(part), version, lambda name: bool(remote.look(f"{to}/{name}")))
        target = next(filter(is_free, names), Path(part))
        for inner, file in files:
            if file._gate:
                file._gate.move_on_server(file, f"{to}/{target / inner}")
        for inner in empty_folders:
            remote.make_folders(f"{to}/{target / inner}")

    def _mark_the_folder(self) -> None:
        """So that scans keep out of it, also when no chain moves files there any more."""
        if not (marker := self.to / MOVED_MARKER).exists():
            self.to.mkdir(parents=True, exist_ok=True)
            marker.touch()


def _free_name(wanted: Path, files: _Files, version: str) -> Path:
    def is_free(target: Path) -> bool:
        there = ((target / inner, file) for inner, file in files if os.path.lexists(target / inner))
        return all(it.is_file() and filecmp.cmp(it, file.path, shallow=False) for it, file in there)

    return next(filter(is_free, _names(wanted, version, Path.exists)), wanted)


def _names(wanted: Path, version: str, exists: Callable[[Path], bool]) -> Iterator[Path]:
    """`daily.V2.csv`, if `daily.csv` has other bytes. A second attempt comes to the same name."""
    marks = (version, *(f"{version}-{number}" for number in range(2, 1000)))
    stem = os.fsdecode(
        os.fsencode(wanted.stem)[: LONGEST_NAME - len(os.fsencode(wanted.suffix)) - 16]
    )
    marked = (wanted.with_name(f"{stem}.{mark}{wanted.suffix}") for mark in marks)
    first = next(marked)
    return chain((first, wanted) if exists(first) else (wanted, first), marked)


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
