"""What a storage can do. Every failure is an OSError; an absent key is FileNotFoundError."""

from collections.abc import Collection, Iterable, Iterator
from typing import Protocol


class Storage(Protocol):
    def url(self, key: str) -> str: ...

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a new key. If `content` raises, nothing is left. `size` is a hint."""

    def replace(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        """Writes a key durably, in one step. If `content` raises, what was there stays."""

    def flush(self, keys: Collection[str]) -> None:
        """Makes what was put, and its name, survive a power cut."""

    def read(self, key: str, start: int = 0) -> Iterator[bytes]: ...

    def exists(self, key: str) -> bool: ...

    def keys(self, folder: str = "") -> Iterator[str]:
        """All keys, or those below a folder that ends with a slash."""

    def remove(self, key: str) -> None:
        """Removes a key, or all below one that ends with a slash. It need not exist."""
