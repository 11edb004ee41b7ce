"""The interface that every kind of storage implements.

A key is a path below the storage's root. Every failure is an OSError. An absent key raises
FileNotFoundError, and a fault of the whole storage raises ConnectionError.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Protocol

Flush = Callable[[Collection[str]], None]


class Storage(Protocol):
    def url(self, key: str) -> str: ...

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a new key. If `content` raises, nothing is left. `size` is a hint."""

    def replace(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a key durably and atomically. If `content` raises, the old content stays."""

    def replace_all(self, documents: Mapping[str, bytes]) -> None:
        """Does as `replace` for each key, but more quickly. If it fails, some may be written."""

    def flush(self, keys: Collection[str]) -> None:
        """Makes the content and the names of these keys survive a power cut, after `put`."""

    def writing(self) -> AbstractContextManager[Flush]:
        """Returns a context that gives a quicker `flush` for one batch.

        Enter it before the batch's first `put`.
        """

    def read(self, key: str, start: int = 0) -> Iterator[bytes]: ...

    def exists(self, key: str) -> bool: ...

    def keys(self, folder: str = "") -> Iterator[str]:
        """Yields all keys, or only the keys below `folder`, which must end with a slash."""

    def remove(self, key: str) -> None:
        """Removes a key, which need not exist. Only `archive/deletion/remove.py` calls this."""

    def why_removed_bytes_stay(self) -> str | None:
        """Returns why removed content may be kept, as by S3's versioning, or else None."""

    def tidy(self, folder: str) -> None:
        """Removes a deposit's leftovers that are not keys: empty folders and unfinished uploads."""
