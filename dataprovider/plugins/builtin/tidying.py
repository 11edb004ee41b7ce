"""Plugins that acknowledge, delete or move source files once they are archived."""

import os
import posixpath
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
from dataprovider.names import LONGEST_NAME
from dataprovider.own_files import MOVED_KEEP_OUT
from dataprovider.places import identity, is_inside, is_remote, url_of
from dataprovider.plugins.arguments import Product, ProductFile, ProductFolder
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.sources.original import Original
from dataprovider.sources.source import Source

# Each file is paired with its path in its delivered folder, or with "" if it came on its own.
_Files = list[tuple[str, ProductFile]]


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
        # The folder of a file that was delivered earlier may have been removed, so that file is
        # skipped. If all the folders are missing, the disk is probably unavailable, so none is
        # skipped.
        at_hand = [file for file in delivered if self._has_its_folder(file._original)]
        for file in at_hand or delivered:
            # A sender may delete its own copy when it sees the acknowledgement. So a file that has
            # changed is not acknowledged until its new content is archived.
            if file.has_changed():
                continue
            source = file._original.source
            location = self.location_for(file._original.location, source.root)
            source.write(location, b"")
            # The file may have changed between the check above and the write.
            if not file.is_folder and file.has_changed():
                source.write(withdrawn_as(location), b"")
                source.remove(location)
            elif source.exists(withdrawn_as(location)):
                source.remove(withdrawn_as(location))

    def location_for(self, delivered: str, root: str) -> str:
        """Returns the location of the acknowledgement for a delivered file or folder."""
        folder, _, name = delivered.rpartition("/")
        return f"{root if self.in_root else folder}/{self.folder}/{name}{self.extension}"

    def _has_its_folder(self, file: Original) -> bool:
        folder = file.source.root if self.in_root else os.path.dirname(file.location)
        return file.source.has_folder(folder)


def withdrawn_as(location: str) -> str:
    """Returns the hidden location at which a withdrawn acknowledgement is kept.

    An acknowledgement is withdrawn when its file changes. It is kept so that it can be restored if
    the file turns out to have the same bytes.
    """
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
        """Keeps `to` as it is written, since a local Path cannot stand for a place on a server."""
        move = handler(value)
        if isinstance(value, dict):
            move._as_written = getattr(value["to"], "written", str(value["to"]))
        return move

    def require_reach_from(self, roots: list[str]) -> None:
        """Raises ValueError unless the files of every scan path can be moved to `to`.

        A file can be moved only within the server, or the machine, that holds it.
        """
        for root in roots:
            if not is_remote(root) and looks_like_a_url(self._as_written):
                raise ValueError(f"move: `to` is on a server, and {root} is not.")
            if is_remote(root) and is_inside(root, self.target_for(root)):
                raise ValueError(f"move: `to` must not be {root} itself, nor a folder above it.")

    def target_for(self, root: str) -> str:
        """Returns the folder that a scan path's files are moved to.

        On a server, a relative `to` starts at the scan path.
        """
        if not is_remote(root):
            return str(self.to)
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
        # A part is moved under one name. It is a delivered folder, or a file that came on its own.
        by_part = defaultdict(list)
        for file in moved:
            inner = file.path_in_product.partition("/")[2]
            part = file.relative_path.removesuffix(f"/{inner}") if inner else file.relative_path
            by_part[part].append((inner, file))
        empty = {folder.relative_path: folder.empty_folders for folder in product.folders}
        version = (product.sip_id or "").rpartition(":")[2]
        duplicated = []
        for part, files in by_part.items():
            source = files[0][1]._original.source
            to = self.target_for(source.root)
            # This file keeps scans out of the folder, even after chains stop moving files there.
            if not source.exists(keep_out := f"{to}/{MOVED_KEEP_OUT}"):
                source.write(keep_out, b"")
            target = _free_name(source, to, part, files, version)
            for inner, file in files:
                if _duplicate(file._original, location := f"{target}/{inner}".rstrip("/")):
                    duplicated.append(file)
                elif file._gate:
                    file._gate.rename(file, location)
            for inner in empty.get(part, ()):
                source.make_folders(f"{target}/{inner}")
        # The originals are removed last, so that a failure above leaves a delivered folder whole.
        for file in duplicated:
            file.remove()


def _free_name(source: Source, to: str, part: str, files: _Files, version: str) -> str:
    """Returns a location for a file or a folder at which no different content is in the way."""

    def is_free(name: Path) -> bool:
        return all(
            not source.exists(location := f"{to}/{name / inner}")
            or file._original.is_also_at(location)
            for inner, file in files
        )

    names = _names(Path(part), version, lambda name: source.exists(f"{to}/{name}"))
    return f"{to}/{next(filter(is_free, names), part)}"


def _names(wanted: Path, version: str, exists: Callable[[Path], bool]) -> Iterator[Path]:
    """Returns the names to try in order: `daily.csv`, `daily.V2.csv`, `daily.V2-2.csv` and so on.

    If `daily.V2.csv` exists, it comes first, so that a retry chooses the same name as the earlier
    attempt.
    """
    marks = (version, *(f"{version}-{number}" for number in range(2, 1000)))
    stem = os.fsdecode(
        os.fsencode(wanted.stem)[: LONGEST_NAME - len(os.fsencode(wanted.suffix)) - 16]
    )
    marked = (wanted.with_name(f"{stem}.{mark}{wanted.suffix}") for mark in marks)
    first = next(marked)
    return chain((first, wanted) if exists(first) else (wanted, first), marked)


def _duplicate(file: Original, target: str) -> bool:
    """Links or copies the file to `target`. Returns False if it can only be renamed there."""
    try:
        return file.source.duplicate(file.location, target)
    except FileExistsError:
        if identity(target) == identity(file.location):
            raise Problem(f"{target} is the file itself. Set `to` to another folder") from None
        if not file.is_also_at(target):
            raise Problem(f"{target} already exists, with other content. Move it away") from None
        return True  # An earlier attempt, or an earlier delivery, has left the same bytes.
