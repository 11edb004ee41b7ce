"""Provides the files that metadata readers are given, which are called pieces.

A piece is a file of the product, or a member of a container (zip, tar or gzip).
"""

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
# Native libraries are given only paths like this. They may read other paths as URLs or options.
_PLAIN = re.compile(r"[\w./+-]*", re.ASCII)


class Scratch:
    """A temporary folder for unpacked files, with a limit on the bytes that are written to it.

    Its files are numbered. Of a name from a container, only a plain extension is ever used.
    """

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._files = self._written = 0

    def new_path(self, name: str) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._files += 1
        ending = posixpath.splitext(name)[1][:10]
        return self._folder / f"{self._files}{ending if _PLAIN.fullmatch(ending) else ''}"

    def copy_of(self, location: str, open_it: Callable[[], IO[bytes]]) -> Path:
        """Copies a stream to a new file, and returns its path. Raises NotRead over the limit.

        The copy is limited in bytes, so it is given no time limit.
        """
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
        """Raises the limit by `size` bytes, for a copy that must not count as unpacking."""
        self._limit += size


@contextmanager
def scratch_in(work_dir: Path, limit: int) -> Iterator[Scratch]:
    shutil.rmtree(folder := work_dir / ".unpacked", ignore_errors=True)  # A crash may have left it.
    try:
        yield Scratch(folder, limit)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@dataclass(slots=True, kw_only=True)
class Piece(File):
    """A file for a reader, which may be inside a container.

    `location` only names the piece in messages. `path` is a real file, made when it is first
    needed.
    """

    key: str  # This is the piece's path in its product or its container.
    scratch: Scratch
    opener: Callable[[], IO[bytes]]
    # This is a real file with the piece's content, or None if there is none yet.
    local: Path | None = None
    # If this is True, the content is copied to the scratch folder once, and then read from there.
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
    """Returns a piece for each file of a product, by its path in the product."""
    pieces: Pieces = {}
    for file in files:
        key = file.path_in_product or file.name
        key = file.location.lstrip("/") if key in pieces else key
        stamp = file.size, file.mtime_ns, file.ctime_ns
        piece = Piece(file.location, file.root, *stamp, key=key, scratch=scratch, opener=file.open)
        if file._is_at_hand():
            piece.local = Path(file.location)
        else:
            # Each opening fetches the file from the archive, so a large one is copied once.
            scratch.allow(file.size)
            piece.is_slow_to_open = file.size > 16 * checksums.CHUNK
        pieces[key] = piece
    return pieces


def unpacker_for(
    head: bytes,
) -> tuple[str, Callable[[Piece], AbstractContextManager[Pieces]]] | None:
    """Returns a container's format and the function that opens it, or None for other files."""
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
        if any(member.flag_bits & 1 for member in packed.infolist()):
            raise NotRead(f"{piece.name} is encrypted")
        files = (member for member in packed.infolist() if not member.is_dir())
        yield _within_the_limit(
            piece,
            (
                _member(piece, member.filename, member.file_size, partial(packed.open, member))
                for member in files
            ),
        )


@contextmanager
def _in_tar(piece: Piece) -> Iterator[Pieces]:
    def opened(member: tarfile.TarInfo) -> IO[bytes]:
        return cast(IO[bytes], packed.extractfile(member))

    with piece.path.open("rb") as stream, tarfile.open(fileobj=stream, mode="r:") as packed:
        files = (member for member in packed if member.isfile())
        found = _within_the_limit(
            piece,
            (_member(piece, member.name, member.size, partial(opened, member)) for member in files),
        )
        # tarfile treats a damaged header as the end, so check that the closing zeros really follow.
        stream.seek(packed.offset)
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
