"""Reads input files within size limits, and is the one place that decodes them into text."""

import codecs
import shutil
import tempfile
from collections.abc import Iterator
from io import BytesIO
from json import detect_encoding
from pathlib import Path
from typing import BinaryIO

from dataprovider.errors import BadInput

MIB = 1024**2
_SMALL = 64 * 1024
LARGEST_DOCUMENT = 16 * MIB
LARGEST_LISTING = 256 * MIB  # This is the limit for a SIP that lists very many files.
DEEPEST = 100  # A document may have this many levels of nesting.


def glimpse(head: bytes) -> str:
    """Returns the first bytes of a file as text, so that a caller can tell the format."""
    return head.decode(detect_encoding(head), "ignore").lstrip()


def text_pieces(stream: BinaryIO, name: str, encoding: str | None = None) -> Iterator[str]:
    """Decodes a stream piece by piece, as UTF-8, UTF-16 or UTF-32 unless `encoding` is given.

    Raises BadInput for a legacy code page, because the bytes do not tell which one it is.
    """
    data = stream.read(64 * 1024)
    encoding = encoding or detect_encoding(data)
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        while data:
            piece = decoder.decode(data)
            line += piece.count("\n")
            yield piece
            data = stream.read(64 * 1024)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object[: error.start].count(b"\n")
        raise BadInput(
            f"{name}:{line}: byte 0x{error.object[error.start]:02X} is not valid "
            f"{error.encoding.upper()}. The file may be in a legacy encoding such as "
            "Windows-1252: save it as UTF-8."
        ) from None


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    return "".join(text_pieces(BytesIO(data), name, encoding))


def read_limited(stream: BinaryIO, name: str, limit: int = LARGEST_DOCUMENT) -> bytes:
    """Returns the rest of a stream. Raises BadInput if that is more than `limit` bytes."""
    # A read reserves all the memory that it asks for, so the first one is small.
    data = stream.read(first := min(limit + 1, _SMALL))
    if len(data) == first:
        data += stream.read(limit + 1 - first)
    if len(data) > limit:
        raise BadInput(f"{name}: larger than the limit of {limit // MIB} MiB.")
    return data


def open_input(path: Path) -> BinaryIO:
    """Opens a file or a pipe as a seekable stream. Raises BadInput if it cannot be read."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}.") from None
    if stream.seekable():
        return stream
    with stream:  # A FeatureCollection is read twice, so a pipe is copied to a file first.
        copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
        shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy


def read_text(path: Path, limit: int = LARGEST_DOCUMENT) -> str:
    with open_input(path) as stream:
        return decode(read_limited(stream, str(path), limit), str(path))


def too_deep(where: str) -> BadInput:
    return BadInput(f"{where}: nested deeper than the limit of {DEEPEST} levels.")
