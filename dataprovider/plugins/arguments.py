"""The objects that plugins' hooks receive: files, folders, products and the scan.

Names that start with an underscore are for the rest of dataprovider, and are no part of the plugin
API. A file that was delivered on a server is given to hooks as a downloaded copy in the spool.
"""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, Self

from dataprovider.content import checksums, mime
from dataprovider.errors import Problem
from dataprovider.formats import text
from dataprovider.names import below, last_part
from dataprovider.sources import disk
from dataprovider.sources.original import Original

# A stamp is a few facts, such as a size and times, that are compared to detect a change.
Stamp = tuple[int | str, ...]


class NotYet(Exception):
    """Raised by `validate_file` or `list_contents` to wait for something still to arrive."""


@dataclass(slots=True)
class File:
    """A file that a scan found."""

    location: str
    root: str
    size: int
    mtime_ns: int
    ctime_ns: int
    declared_mime_type: str | None = None
    # This is True if a file with other content was acquired from this location before.
    was_acquired_before: bool = False
    # These are the stamps of the companions (markers and checksum files) of that earlier delivery,
    # or None if they were not recorded. Such a marker cannot validate a new delivery.
    _spent: str | None = field(default=None, kw_only=True)
    # These are the stamps of the companions of a delivery that has been rejected since then.
    _spent_in_vain: str = field(default="", kw_only=True)
    _origin: Original | None = field(default=None, kw_only=True, compare=False, repr=False)

    @classmethod
    def of(cls, location: str, root: str, status: os.stat_result) -> Self:
        return cls(location, root, *disk.stamp_of(status))

    @classmethod
    def from_path(cls, path: str | Path, root: str | Path | None = None) -> Self:
        """Makes a File from a path on disk, such as for a plugin's tests.

        `root` stands for the scan path. By default, it is the folder that holds the file.
        """
        location = os.path.abspath(path)
        return cls.of(
            location, os.path.abspath(root or os.path.dirname(location)), os.stat(location)
        )

    @property
    def path(self) -> Path:
        return Path(self._local())

    @property
    def _original(self) -> Original:
        """Returns the file at the place where it was delivered.

        For a download, that place is on the server, and `self.location` is only the local copy.
        """
        if self._origin is None:
            facts = self.size, self.mtime_ns, self.ctime_ns, getattr(self, "checksum", "")
            self._origin = Original(disk.Disk(self.root), self.location, *facts)
        return self._origin

    def _local(self) -> str:
        """Returns a local path to read. A file on a server is downloaded first, if needed."""
        if self._origin is None:
            return self.location
        if self.is_folder:
            return self._origin.source.local_path(self._origin.location)
        return self._origin.local_copy()

    @property
    def name(self) -> str:
        return last_part(self.location)

    @property
    def relative_path(self) -> str:
        """Returns the path below the scan path, or just the name if the file lies elsewhere."""
        return below(self.location, self.root) or self.name

    @property
    def is_folder(self) -> bool:
        return False

    @property
    def stamp(self) -> Stamp:
        """Returns a value that differs after any change to the file."""
        return self.size, self.mtime_ns, self.ctime_ns

    def open(self) -> BinaryIO:
        descriptor, _ = checksums.open_regular(self._local())
        return os.fdopen(descriptor, "rb")


def content_of(file: File, limit: int = text.LARGEST_DOCUMENT) -> bytes:
    """Reads a whole file. Raises Problem if it has more than `limit` bytes."""
    with file.open() as stream:
        return text.read_limited(stream, file.name, limit)


@dataclass(slots=True)
class Folder(File):
    """A folder that is acquired as one item. It has its files' total size and latest times."""

    # This is a fingerprint of the names, sizes and times of everything in the folder.
    outline: str = ""
    # If an upload into the folder is still in progress, this is its path in the folder.
    unfinished: str | None = None
    # This is True if the folder has too many files or sub-folders to be listed in full.
    is_too_large: bool = False

    @property
    def is_folder(self) -> bool:
        return True

    @property
    def stamp(self) -> Stamp:
        return self.size, self.mtime_ns, self.ctime_ns, self.outline

    def open(self) -> BinaryIO:
        raise Problem(f"{self.name} is a folder. Open the files below its `path`")


class Listed(NamedTuple):
    """A manifest's entry for one file. `manifest` is the manifest's own path in the folder."""

    path: str
    size: int | None = None
    algorithm: str | None = None
    checksum: str | None = None
    manifest: str = "the manifest"


@dataclass(slots=True)
class ProductFile(File):
    """A file of a product. `kind` is the key under `files:` in chains.yaml that matched it."""

    kind: str = ""
    data_type: str = ""
    mime_type: str = ""
    checksum: str = ""
    path_in_product: str = ""
    _dimensions: tuple[int, int] | None = None
    # These are the other kinds of file that match this file too.
    _other_kinds: tuple[str, ...] = ()
    # The gate is set only during post-processing. Without it, the file cannot be removed.
    _gate: "_Gate | None" = None
    # This opens the archived copy that has a given checksum, or returns None if there is none.
    _open_archived: Callable[[str], BinaryIO | None] | None = None
    # During `redescribe`, the archived copy is written below this folder if the source file has
    # gone or changed, so that `path` still leads to the right bytes.
    _copies: Path | None = None

    @property
    def path(self) -> Path:
        if self._copies is None or self._is_at_hand():
            return Path(self._local())
        return self._copy_to(self._copies)

    def _copy_to(self, folder: Path) -> Path:
        """Copies the file below `folder`, unless it is there already. Returns the copy's path."""
        if not (copy := folder / self.location.lstrip("/")).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            with self.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        return copy

    def open(self) -> BinaryIO:
        """Opens the file, or its archived copy if it has gone or changed."""
        archived = None if self._is_at_hand() else self._open_archived
        return (archived and archived(self.checksum)) or File.open(self)

    def _is_at_hand(self) -> bool:
        """Returns True if the file is to be read at `location`, and False if from the archive."""
        # A download that has left the spool is made again on demand. So `location` serves, except
        # during `redescribe` of a product that is archived.
        if self._original.location != self.location:
            return not (self._copies and self._open_archived)
        return not self._open_archived or (os.path.exists(self.location) and not self.has_changed())

    def has_changed(self) -> bool:
        """Returns whether the delivered file's bytes differ from the ones that were acquired."""
        return self._original.has_changed()

    def _has_checksum(self, checksum: str | None) -> bool:
        """Returns whether the file has this checksum.

        The checksum may come from a chain that uses another algorithm. The file is then read again.
        """
        if checksum is None or len(checksum) == len(self.checksum):
            return checksum == self.checksum
        return checksums.file_has(self._local(), checksum)

    def is_archived(self) -> bool:
        """Returns whether the delivered file is safe to remove.

        It is safe if the archive holds exactly its current bytes, and nothing else needs the file.
        Outside post-processing, the result is always False.
        """
        return self._gate is not None and self._gate.allows(self)

    def remove(self) -> bool:
        """Removes the delivered file if that is safe. Returns whether the file was removed."""
        return self._gate is not None and self._gate.remove(self)


class _Gate(Protocol):
    """Decides whether a source file is safe to remove or rename, and does so if it is."""

    def allows(self, file: ProductFile) -> bool: ...

    def remove(self, file: ProductFile) -> bool: ...

    def rename(self, file: ProductFile, to: str) -> None: ...


@dataclass(slots=True)
class ProductFolder(Folder):
    """A folder of a product. Its files are also listed in the product's `files`."""

    kind: str = ""
    files: list[ProductFile] = field(default_factory=list)
    # These are the paths of the empty sub-folders, relative to this folder.
    empty_folders: list[str] = field(default_factory=list)
    # This lists the paths of the files that the folder holds at the time of the call.
    _paths_now: Callable[[], Iterable[str]] = list

    @property
    def path(self) -> Path:
        copies = self.files[0]._copies if self.files else None
        if copies is None or all(file._is_at_hand() for file in self.files):
            for file in self.files:
                file._local()  # This restores a download that has left the spool.
            return Path(self.location)
        for file in self.files:
            file._copy_to(copies)
        return copies / self.location.lstrip("/")

    def has_changed(self) -> bool:
        """Returns whether a file has been added or changed since the folder was acquired."""
        known = {file.location for file in self.files}
        is_any_new = any(f"{self.location}/{path}" not in known for path in self._paths_now())
        return is_any_new or any(file.has_changed() for file in self.files)


@dataclass(slots=True)
class Product:
    """A complete product. `sip_id` is None until the product has been ingested."""

    name: str
    chain: str
    session: str
    state: str
    files: list[ProductFile]
    sip_id: str | None = None
    _work_dir: str | Path = "."
    folders: list[ProductFolder] = field(default_factory=list)
    # These descriptive values give way, all together, if a later plugin sets any time.
    _provisional_times: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_paths(
        cls, name: str, *paths: str | Path, work_dir: Path | None = None, **by_kind: str | Path
    ) -> Self:
        """Makes a Product for a plugin's tests. Files given with no kind get the kind `data`."""
        files = []
        for kind, path in (*(("data", data_path) for data_path in paths), *by_kind.items()):
            files.append(file := ProductFile.from_path(path))
            file.kind, file.data_type, file.path_in_product = kind, "RAWDATA", file.name
            file.checksum = checksums.checksum_of(checksums.file_chunks(file.location))
            with file.open() as stream:
                file.mime_type = mime.detect(stream.fileno())
        return cls(
            name,
            "test",
            "test",
            "FINISHED",
            files,
            None,
            work_dir or Path(tempfile.gettempdir(), secrets.token_hex()),
        )

    @property
    def work_dir(self) -> Path:
        """Returns a folder for files that a plugin makes. It is emptied once they are archived."""
        os.makedirs(self._work_dir, exist_ok=True)
        return Path(self._work_dir)

    def files_of(self, kind: str) -> list[ProductFile]:
        return [file for file in self.files if file.kind == kind or kind in file._other_kinds]


class Scan(Protocol):
    """The running scan, as seen by a scan plugin that reads one file to make others."""

    @property
    def work_dir(self) -> Path:
        """Returns a folder that belongs to this scan path, and is kept between scans."""

    def is_wanted(self, file: File) -> bool:
        """Returns whether the chain's `ignore`, `recursive` and since-date allow the file."""

    def has_settled(self, file: File) -> bool:
        """Returns whether the file has been unchanged for long enough to be read.

        If it has not, the scan is repeated when that time has passed.
        """

    def leave_out(self, path: Path, reason: str) -> None:
        """Counts a path that is not acquired but is no failure, for `files --left-out`."""

    def report(self, path: Path, reason: str) -> None:
        """Records a failure without ending the scan."""
