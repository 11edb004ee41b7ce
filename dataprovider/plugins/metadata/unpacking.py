"""The files that readers are given: those of a product, and those inside zip, tar and gzip."""

import gzip
import math
import posixpath
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, BinaryIO, cast

from dataprovider import calls
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.names import last_part
from dataprovider.plugins.arguments import File, ProductFile
from dataprovider.plugins.metadata.confinement import NotRead

MOST_MEMBERS = 200_000
_PLAIN = re.compile(r"[\w./+-]*", re.ASCII)  # native libraries find URLs and options in other paths


class Scratch:
    """A folder for what must be unpacked. No name from a container is used in it."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._files = self._written = 0

    def new_path(self, name: str) -> Path:
        self._folder.mkdir(exist_ok=True)
        self._files += 1
        ending = posixpath.splitext(name)[1][:10]
        return self._folder / f"{self._files}{ending if _PLAIN.fullmatch(ending) else ''}"

    def copy_of(self, location: str, open_it: Callable[[], IO[bytes]]) -> Path:
        """It is bounded in bytes, and so has no limit in time."""
        path = self.new_path(location)
        with (
            calls.watched("unpacking", location, limit=math.inf),
            open_it() as source,
            path.open("wb") as target,
        ):
            for chunk in checksums.chunks(source.read):
                self._written += target.write(chunk)
                if self._written > self._limit:
                    raise NotRead(
                        f"more than {self._limit:,} bytes would have to be unpacked to read "
                        f"{last_part(location)}. Raise `max_unpacked`"
                    )
        return path

    def allow(self, size: int) -> None:
        self._limit += size


@contextmanager
def scratch_in(work_dir: Path, limit: int) -> Iterator[Scratch]:
    shutil.rmtree(folder := work_dir / ".unpacked", ignore_errors=True)  # what a crash left
    try:
        yield Scratch(folder, limit)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@dataclass(slots=True, kw_only=True)
class Piece(File):
    """`location` names it for people. `path` is a real file, made when it is first needed."""

    key: str  # its path in its product or its container
    scratch: Scratch
    opener: Callable[[], IO[bytes]]
    local: Path | None = None
    is_slow_to_open: bool = False

    @property
    def relative_path(self) -> str:
        return self.key

    @property
    def path(self) -> Path:
        if self.local is None:
            self.local = self.scratch.copy_of(self.location, self.opener)
        elif not _PLAIN.fullmatch(str(self.local)) and self.local == Path(self.location):
            (link := self.scratch.new_path(self.key)).symlink_to(self.local)
            self.local = link
        return self.local

    def open(self) -> BinaryIO:
        if self.is_slow_to_open:
            return self.path.open("rb")
        return cast(BinaryIO, self.opener())


Pieces = dict[str, Piece]


def parts_of(files: list[ProductFile], scratch: Scratch) -> Pieces:
    pieces: Pieces = {}
    for file in files:
        key = file.path_in_product or file.name
        key = file.location.lstrip("/") if key in pieces else key
        stamp = file.size, file.mtime_ns, file.ctime_ns
        piece = Piece(file.location, file.root, *stamp, key=key, scratch=scratch, opener=file.open)
        if file._is_at_hand():
            piece.local = Path(file.location)
        else:  # each opening takes it out of the archive
            scratch.allow(file.size)
            piece.is_slow_to_open = file.size > 16 * checksums.CHUNK
        pieces[key] = piece
    return pieces


def unpacker_for(
    head: bytes,
) -> tuple[str, Callable[[Piece], AbstractContextManager[Pieces]]] | None:
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip", _in_zip
    if head.startswith(b"\x1f\x8b"):
        return "gzip", _in_gzip
    return ("tar", _in_tar) if head[257:262] == b"ustar" else None


def _member(of: Piece, name: str, size: int, opener: Callable[[], IO[bytes]]) -> tuple[str, Piece]:
    key = posixpath.normpath(name.replace("\\", "/")).lstrip("/")
    times = of.mtime_ns, of.ctime_ns
    return key, Piece(
        f"{of.location}/{key}", of.root, size, *times, key=key, scratch=of.scratch, opener=opener
    )


def _within_the_limit(container: Piece, members: Iterator[tuple[str, Piece]]) -> Pieces:
    if len(found := list(islice(members, MOST_MEMBERS + 1))) > MOST_MEMBERS:
        raise NotRead(f"{container.name} has more than {MOST_MEMBERS:,} files, the limit")
    return dict(found)


@contextmanager
def _in_zip(piece: Piece) -> Iterator[Pieces]:
    with piece.path.open("rb") as stream, zipfile.ZipFile(stream) as packed:
        if any(it.flag_bits & 1 for it in packed.infolist()):
            raise NotRead(f"{piece.name} is encrypted")
        files = (it for it in packed.infolist() if not it.is_dir())
        yield _within_the_limit(
            piece,
            (_member(piece, it.filename, it.file_size, partial(packed.open, it)) for it in files),
        )


@contextmanager
def _in_tar(piece: Piece) -> Iterator[Pieces]:
    def opened(member: tarfile.TarInfo) -> IO[bytes]:
        return cast(IO[bytes], packed.extractfile(member))

    with piece.path.open("rb") as stream, tarfile.open(fileobj=stream, mode="r:") as packed:
        files = (it for it in packed if it.isfile())
        found = _within_the_limit(
            piece, (_member(piece, it.name, it.size, partial(opened, it)) for it in files)
        )
        stream.seek(packed.offset)  # tarfile takes a bad header for the end
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise Problem("it does not end as a tar does")
        yield found


@contextmanager
def _in_gzip(piece: Piece) -> Iterator[Pieces]:
    with piece.open() as stream:
        path = piece.scratch.copy_of(
            piece.location, lambda: cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        )
    name = posixpath.splitext(piece.name)[0]
    key, inner = _member(piece, name, path.stat().st_size, lambda: path.open("rb"))
    inner.local = path
    yield {key: inner}
