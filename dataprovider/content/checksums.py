"""Reads files in chunks, and computes or verifies their checksums as the chunks pass."""

import errno
import hashlib
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Self

from dataprovider.batches import Stop, current_stop
from dataprovider.errors import Problem

# A chunk of this size stays in the processor's cache between reading, hashing and writing.
CHUNK = 256 * 1024

_HASHES: dict[str, Callable[..., "hashlib._Hash"]] = {
    "MD5": hashlib.md5,
    "SHA-1": hashlib.sha1,
    "SHA-256": hashlib.sha256,
    "SHA-512": hashlib.sha512,
    "SHA3-256": hashlib.sha3_256,
}
# A SIP may name these algorithms.
ALGORITHMS = tuple(_HASHES)
# A chain may use these. Their checksums differ in length, which is how `algorithm_of` knows them.
OF_CHAINS = ("MD5", "SHA-256", "SHA-512")
# Senders' manifests may also use these, which are not in `ALGORITHMS`.
_HASHES |= {"SHA-224": hashlib.sha224, "SHA-384": hashlib.sha384}
_HASHES |= {"SHA3-512": hashlib.sha3_512}
_SPELLINGS = {form: name for name in ALGORITHMS for form in (name, name.replace("-", ""))}


class Mismatch(Problem):
    """The content does not have the expected checksum or size."""


def algorithm_named(name: str) -> str | None:
    """Returns the standard spelling of an algorithm's name, or None if a SIP may not use it."""
    return _SPELLINGS.get(name.upper())


def any_algorithm_named(name: str) -> str | None:
    """Does the same as `algorithm_named`, for all the algorithms that a manifest may use."""
    bare = re.sub("[-_ ]", "", name.upper())
    return next((known for known in _HASHES if known.replace("-", "") == bare), None)


def algorithm_of(checksum: str) -> str:
    """Returns the algorithm of a checksum that a chain has computed, judging by its length."""
    return {64: "SHA-256", 128: "SHA-512"}.get(len(checksum), "MD5")


def file_has(path: str, checksum: str) -> bool:
    """Reads a file, and returns whether it has this checksum, which a chain has computed."""
    return checksum_of(file_chunks(path), algorithm_of(checksum)) == checksum


def open_regular(path: str, flags: int = 0) -> tuple[int, os.stat_result]:
    """Opens a regular file for reading, and returns its descriptor and its status.

    Anything else raises OSError. O_NONBLOCK keeps the call from hanging if a FIFO has been put in
    the place of the file.
    """
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | flags)
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "Not a regular file", path)
    return descriptor, status


class RegularFile:
    """A file opened with `open_regular`, which is closed at the end of a `with` block."""

    def __init__(self, path: str) -> None:
        self.descriptor, self.status = open_regular(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.descriptor)


def chunks(read: Callable[[int], bytes], stop: Stop | None = None) -> Iterator[bytes]:
    stop = stop or current_stop()
    while chunk := read(CHUNK):
        stop.check()
        yield chunk


def file_chunks(
    path: str, stop: Stop | None = None, flags: int = 0, start: int = 0
) -> Iterator[bytes]:
    descriptor, status = open_regular(path, flags)
    try:
        if start:
            os.lseek(descriptor, start, os.SEEK_SET)
        yield from rest_of(descriptor, status.st_size - start, stop)
    finally:
        os.close(descriptor)


def rest_of(descriptor: int, expected: int, stop: Stop | None = None) -> Iterator[bytes]:
    """Yields the rest of an open file, which is `expected` to have that many bytes left.

    A small file takes a single read, which asks for one byte more than expected. Getting exactly
    the expected number shows that the end has been reached.
    """
    if 0 <= expected < CHUNK:
        (stop or current_stop()).check()
        if first := os.read(descriptor, expected + 1):
            yield first
        if len(first) == expected:
            return
    yield from chunks(partial(os.read, descriptor), stop)


def checksum_of(content: Iterable[bytes], algorithm: str = "MD5") -> str:
    digest = _HASHES[algorithm](usedforsecurity=False)
    for chunk in content:
        digest.update(chunk)
    return digest.hexdigest()


def checksums_of(content: Iterable[bytes], algorithms: Iterable[str]) -> dict[str, str]:
    digests = {name: _HASHES[name](usedforsecurity=False) for name in algorithms}
    for chunk in content:
        for digest in digests.values():
            digest.update(chunk)
    return {name: digest.hexdigest() for name, digest in digests.items()}


def fingerprint(text: str) -> str:
    """Returns a short hash of a text, for use in comparisons or as a name."""
    return hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=12).hexdigest()


def verified(
    content: Iterable[bytes], algorithm: str, expected: str, size: int | None = None
) -> Iterator[bytes]:
    """Yields the chunks, then raises Mismatch if their checksum or total size is wrong."""
    digest, count = _HASHES[algorithm](usedforsecurity=False), 0
    for chunk in content:
        digest.update(chunk)
        count += len(chunk)
        yield chunk
    if digest.hexdigest() != expected.lower():
        raise Mismatch(f"its {algorithm} is {digest.hexdigest()}, not {expected}")
    if size is not None and count != size:
        raise Mismatch(f"it has {count} bytes, and had {size} a moment ago")
