"""The one place where bytes become text."""

import codecs
import shutil
import tempfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from dataprovider.errors import BadInput

MIB = 1024**2
_SMALL = 64 * 1024
LARGEST_DOCUMENT = 16 * MIB
LARGEST_LISTING = 256 * MIB  # a SIP in a file of its own, which lists very many files
DEEPEST = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show. UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def glimpse(head: bytes) -> str:
    """The first bytes of a file as text, to tell its format by."""
    return head.decode(encoding_of(head), "ignore").lstrip()


def text_pieces(stream: BinaryIO, name: str, encoding: str | None = None) -> Iterator[str]:
    """Decodes a stream bit by bit. A legacy code page is refused, since none can be recognised."""
    data = stream.read(64 * 1024)
    encoding = encoding or encoding_of(data)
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
    data = stream.read(first := min(limit + 1, _SMALL))  # a read reserves all that it asks for
    if len(data) == first:
        data += stream.read(limit + 1 - first)
    if len(data) > limit:
        raise BadInput(f"{name}: larger than the limit of {limit // MIB} MiB.")
    return data


def open_input(path: Path) -> BinaryIO:
    try:
        stream = path.open("rb")
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}.") from None
    if stream.seekable():
        return stream
    with stream:  # a pipe, and a collection is read twice
        copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
        shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy


def read_text(path: Path, limit: int = LARGEST_DOCUMENT) -> str:
    with open_input(path) as stream:
        return decode(read_limited(stream, str(path), limit), str(path))


def too_deep(where: str) -> BadInput:
    return BadInput(f"{where}: nested deeper than the limit of {DEEPEST} levels.")
