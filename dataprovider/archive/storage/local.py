"""A storage in a folder. `protocol.py` says what each method must do."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dataprovider.archive.storage import durability
from dataprovider.archive.storage.protocol import Flush
from dataprovider.content import checksums
from dataprovider.names import file_url, folders_above, percent_encoded

_WRITE_OUT_EVERY = 16 * 1024**2
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class LocalStorage:
    def __init__(self, root: Path) -> None:
        self._root = str(root)
        self._url = file_url(self._root)

    def url(self, key: str) -> str:
        return f"{self._url}/{percent_encoded(key)}"

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        path = f"{self._root}/{key}"
        descriptor = self._create(path)
        try:
            try:
                _write(descriptor, content)
            finally:
                os.close(descriptor)
        except BaseException:
            self.remove(key)
            raise

    def _create(self, path: str) -> int:
        # Retry, because another worker may prune the empty folder that was just made.
        for _ in range(5):
            try:
                return os.open(path, _CREATE, 0o666)
            except FileNotFoundError:
                with suppress(FileNotFoundError):
                    os.makedirs(os.path.dirname(path), exist_ok=True)
        return os.open(path, _CREATE, 0o666)

    def replace(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        # Writing the first identity file may create the root, whose parents then need a flush.
        is_new = not self.exists(key)
        unfinished = self._put_beside(key, content)
        try:
            self.flush([unfinished])
            os.replace(f"{self._root}/{unfinished}", f"{self._root}/{key}")
        except OSError:
            self.remove(unfinished)
            raise
        self.flush([key])
        if is_new:
            durability.flush_parents(self._root)

    def replace_all(self, documents: Mapping[str, bytes]) -> None:
        unfinished: dict[str, str] = {}
        with self.writing() as flush:
            try:
                for key, data in documents.items():
                    unfinished[key] = self._put_beside(key, [data])
                flush(unfinished.values())
                for key, temporary in unfinished.items():
                    os.replace(f"{self._root}/{temporary}", f"{self._root}/{key}")
            except BaseException:
                for temporary in unfinished.values():
                    self.remove(temporary)
                raise
            flush(documents)

    def _put_beside(self, key: str, content: Iterable[bytes]) -> str:
        """Writes the new content of a key under a temporary key, and returns that.

        A key always has the same temporary key, so a retry removes the last try's file.
        """
        temporary = os.path.join(os.path.dirname(key), f".{checksums.fingerprint(key)}.part")
        with suppress(FileNotFoundError):
            os.unlink(f"{self._root}/{temporary}")
        self.put(temporary, content)
        return temporary

    def flush(self, keys: Collection[str], witness: int | None = None) -> None:
        durability.flush(self._root, keys, witness)

    @contextmanager
    def writing(self) -> Iterator[Flush]:
        witness = os.open(self._root, os.O_RDONLY)
        try:
            yield partial(self.flush, witness=witness)
        finally:
            os.close(witness)

    def read(self, key: str, start: int = 0) -> Iterator[bytes]:
        return checksums.file_chunks(f"{self._root}/{key}", start=start)

    def exists(self, key: str) -> bool:
        try:
            os.lstat(f"{self._root}/{key}")
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def keys(self, folder: str = "") -> Iterator[str]:
        with suppress(FileNotFoundError), os.scandir(f"{self._root}/{folder}") as entries:
            for entry in entries:
                key = folder + entry.name
                if not entry.is_dir():
                    yield key
                elif key != "lost+found":
                    yield from self.keys(f"{key}/")

    def remove(self, key: str) -> None:
        path = f"{self._root}/{key}"
        if os.path.lexists(path):
            with suppress(FileNotFoundError):
                os.unlink(path)
        self._prune_above(key)

    def why_removed_bytes_stay(self) -> str | None:
        return None

    def tidy(self, folder: str) -> None:
        for inner, _, _ in os.walk(f"{self._root}/{folder}", topdown=False):
            with suppress(OSError):
                os.rmdir(inner)
        self._prune_above(folder)

    def _prune_above(self, key: str) -> None:
        with suppress(OSError):  # This stops at the first folder that is not empty.
            for folder in folders_above(key.rstrip("/")):
                with suppress(FileNotFoundError):
                    os.rmdir(f"{self._root}/{folder}")


def _write(descriptor: int, content: Iterable[bytes]) -> None:
    pending, is_large = 0, False
    for chunk in content:
        pending += len(chunk)
        while (written := os.write(descriptor, chunk)) < len(chunk):
            chunk = chunk[written:]
        if pending >= _WRITE_OUT_EVERY:
            durability.start_writing_out(descriptor)
            pending, is_large = 0, True
    # Flush a large file here. Otherwise the next commit would wait for it, with the database
    # locked.
    if is_large:
        os.fsync(descriptor)
