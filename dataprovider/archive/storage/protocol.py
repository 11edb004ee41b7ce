"""What a storage can do.

Every failure is an OSError. An absent key is FileNotFoundError, and a fault of the whole storage
is ConnectionError.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Protocol

Flush = Callable[[Collection[str]], None]


class Storage(Protocol):
    def url(self, key: str) -> str: ...

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a new key. If `content` raises, nothing is left. `size` is a hint."""

    def replace(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a key durably, in one step. If `content` raises, what was there stays."""

    def flush(self, keys: Collection[str]) -> None:
        """Makes what was put, and its name, survive a power cut."""

    def writing(self) -> AbstractContextManager[Flush]:
        """Enter it before the first `put` of a batch. It gives a quicker `flush` for that batch."""

    def read(self, key: str, start: int = 0) -> Iterator[bytes]: ...

    def exists(self, key: str) -> bool: ...

    def keys(self, folder: str = "") -> Iterator[str]:
        """All keys, or those below a folder that ends with a slash."""

    def remove(self, key: str) -> None:
        """It need not exist. Only `archive/deletion/remove.py` calls this."""

    def why_removed_bytes_stay(self) -> str | None: ...

    def tidy(self, folder: str) -> None:
        """Clears what is no key from a deposit: empty folders, and uploads that never ended."""
