"""Opens HDF5 files, and reads their attributes, for the readers of conventions other than CF."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dataprovider.plugins.arguments import File
from dataprovider.plugins.metadata.confinement import library

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))


@contextmanager
def opened(file: File) -> Iterator[Any]:
    with file.path.open("rb") as stream, library("h5py", "HDF5").File(stream, "r") as data:
        yield data


def text(value: Any) -> str:
    """Returns a value as text, or "" for None. An array gives its first item."""
    if getattr(value, "ndim", 0):
        value = next(iter(value.ravel()), None)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).strip("\0 ")


def attribute(data: Any, group: str, name: str) -> str:
    """Returns an attribute of a group as text, or "" if either is absent."""
    return text(data[group].attrs.get(name)) if group in data else ""
