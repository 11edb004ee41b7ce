"""What hooks are given."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, Self

from dataprovider.content import checksums, mime
from dataprovider.errors import Problem
from dataprovider.formats import text
from dataprovider.names import below, last_part
from dataprovider.sources import disk
from dataprovider.sources.original import Original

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
    was_acquired_before: bool = False  # with other content
    _spent: str | None = field(default=None, kw_only=True)  # the companions which vouched for that
    _spent_in_vain: str = field(default="", kw_only=True)  # and for a rejected one since
    _origin: Original | None = field(default=None, kw_only=True, compare=False, repr=False)

    @classmethod
    def of(cls, location: str, root: str, status: os.stat_result) -> Self:
        return cls(location, root, *disk.stamp_of(status))

    @classmethod
    def from_path(cls, path: str | Path, root: str | Path | None = None) -> Self:
        """For a plugin's tests. `root` stands for the scan path, and is by default its folder."""
        location = os.path.abspath(path)
        return cls.of(
            location, os.path.abspath(root or os.path.dirname(location)), os.stat(location)
        )

    @property
    def path(self) -> Path:
        return Path(self._local())

    @property
    def _original(self) -> Original:
        """The file where it was delivered. For a download, `location` is only that of its copy."""
        if self._origin is None:
            facts = self.size, self.mtime_ns, self.ctime_ns, getattr(self, "checksum", "")
            self._origin = Original(disk.Disk(self.root), self.location, *facts)
        return self._origin

    def _local(self) -> str:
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
        """Its path below the scan path, or its name if it lies elsewhere."""
        return below(self.location, self.root) or self.name

    @property
    def is_folder(self) -> bool:
        return False

    @property
    def stamp(self) -> Stamp:
        """Differs after any change to the file."""
        return self.size, self.mtime_ns, self.ctime_ns

    def open(self) -> BinaryIO:
        descriptor, _ = checksums.open_regular(self._local())
        return os.fdopen(descriptor, "rb")


def content_of(file: File, limit: int = text.LARGEST_DOCUMENT) -> bytes:
    with file.open() as stream:
        return text.read_limited(stream, file.name, limit)


@dataclass(slots=True)
class Folder(File):
    """A folder that is taken whole. It has its files' total size and their latest times."""

    outline: str = ""  # a fingerprint of the names, sizes and times of all that is in it
    unfinished: str | None = None  # the path in it of an upload that is under way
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
    """What a manifest says of one file of its folder. `manifest` is its own path there."""

    path: str
    size: int | None = None
    algorithm: str | None = None
    checksum: str | None = None
    manifest: str = "the manifest"


@dataclass(slots=True)
class ProductFile(File):
    """A file of a product. `kind` is its key under `files:`."""

    kind: str = ""
    data_type: str = ""
    mime_type: str = ""
    checksum: str = ""
    path_in_product: str = ""
    _dimensions: tuple[int, int] | None = None
    _other_kinds: tuple[str, ...] = ()  # that match it too
    _gate: "_Gate | None" = None  # during post-processing
    _open_archived: Callable[[str], BinaryIO | None] | None = None
    _copies: Path | None = None  # under `redescribe`, where to put it if its source has gone

    @property
    def path(self) -> Path:
        if self._copies is None or self._is_at_hand():
            return Path(self._local())
        return self._copy_to(self._copies)

    def _copy_to(self, folder: Path) -> Path:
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
        if self._original.location != self.location:  # A download is made again on demand.
            return not (self._copies and self._open_archived)
        return not self._open_archived or (os.path.exists(self.location) and not self.has_changed())

    def has_changed(self) -> bool:
        """Whether there are now other bytes at `path` than those that were read."""
        return self._original.has_changed()

    def _has_checksum(self, checksum: str | None) -> bool:
        """Another chain may use another algorithm."""
        if checksum is None or len(checksum) == len(self.checksum):
            return checksum == self.checksum
        return checksums.file_has(self._local(), checksum)

    def is_archived(self) -> bool:
        """Whether the archive holds the very bytes now at `path`, and nothing else needs them."""
        return self._gate is not None and self._gate.allows(self)

    def remove(self) -> bool:
        """Removes the file if that loses nothing. Returns whether it did."""
        return self._gate is not None and self._gate.remove(self)


class _Gate(Protocol):
    def allows(self, file: ProductFile) -> bool: ...

    def remove(self, file: ProductFile) -> bool: ...

    def rename(self, file: ProductFile, to: str) -> None: ...


@dataclass(slots=True)
class ProductFolder(Folder):
    """A folder of a product. Its files are among the product's."""

    kind: str = ""
    files: list[ProductFile] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)  # their paths in it
    _paths_now: Callable[[], Iterable[str]] = list

    @property
    def path(self) -> Path:
        copies = self.files[0]._copies if self.files else None
        if copies is None or all(file._is_at_hand() for file in self.files):
            for file in self.files:
                file._local()
            return Path(self.location)
        for file in self.files:
            file._copy_to(copies)
        return copies / self.location.lstrip("/")

    def has_changed(self) -> bool:
        """Whether it now holds something that was not read."""
        known = {file.location for file in self.files}
        is_any_new = any(f"{self.location}/{path}" not in known for path in self._paths_now())
        return is_any_new or any(file.has_changed() for file in self.files)


@dataclass(slots=True)
class Product:
    """A complete product. `sip_id` is known once it is ingested."""

    name: str
    chain: str
    session: str
    state: str
    files: list[ProductFile]
    sip_id: str | None = None
    _work_dir: str | Path = "."
    folders: list[ProductFolder] = field(default_factory=list)

    @classmethod
    def from_paths(
        cls, name: str, *paths: str | Path, work_dir: Path | None = None, **by_kind: str | Path
    ) -> Self:
        """For a plugin's tests. Files that are given with no kind are of the kind `data`."""
        files = []
        for kind, path in (*(("data", it) for it in paths), *by_kind.items()):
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
        """A folder for files that a plugin makes. It is emptied once they are archived."""
        os.makedirs(self._work_dir, exist_ok=True)
        return Path(self._work_dir)

    def files_of(self, kind: str) -> list[ProductFile]:
        return [file for file in self.files if file.kind == kind or kind in file._other_kinds]


class Scan(Protocol):
    """For a scan plugin that reads one file to make others."""

    @property
    def work_dir(self) -> Path:
        """A folder of this scan path's own, kept between scans."""

    def is_wanted(self, file: File) -> bool:
        """Whether the chain's rules let a file in: `ignore`, `recursive` and the since-date."""

    def has_settled(self, file: File) -> bool:
        """Whether a file may be read. If not, the scan is repeated when it may."""

    def leave_out(self, path: Path, reason: str) -> None:
        """Counts something that is no failure, and is not taken: see `files --left-out`."""

    def report(self, path: Path, reason: str) -> None:
        """Lists a failure without ending the scan."""
