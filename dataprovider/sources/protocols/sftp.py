"""A connection by SFTP, version 3, over the system's `ssh` program or the asyncssh library.

This module builds and parses the packets itself, since asyncssh's SFTP client is slower.
docs/architecture.md has the figures. Each request has a number, so that many can be under way at
once. A file's "facts" are what the protocol calls its attributes.
"""

import errno
import os
import shutil
import stat
import struct
import warnings
from collections import deque
from collections.abc import Iterator
from enum import IntEnum
from importlib.util import find_spec
from itertools import count
from typing import Protocol

from dataprovider.batches import batched
from dataprovider.errors import missing_extra
from dataprovider.sources.protocols.connection import SMALL_FILE, Connection, file_item, outage
from dataprovider.sources.protocols.ssh_program import ProgramPipe
from dataprovider.sources.scan_path import ScanPath
from dataprovider.sources.source import NOT_REGULAR, Item, Sort

# _BLOCK is the largest read that OpenSSH allows. The others say how many reads of that size, and
# how many requests for a page of a listing, may be under way at once.
_BLOCK, _READS_AHEAD, _PAGES_AHEAD = 255 * 1024, 16, 8
_MOST_OPEN = 32  # `read_small` opens at most this many files at once.
_LARGEST_PACKET = 16 * 1024**2
_WORD, _HEAD, _RANGE = struct.Struct(">I"), struct.Struct(">IBI"), struct.Struct(">QI")
# This is the layout of facts that have all four usual fields: the size, owners, mode and times.
_USUAL_FACTS = struct.Struct(">IQ8xI4xI")
_NO_FACTS, _TO_READ, _TO_WRITE_ANEW = _WORD.pack(0), _WORD.pack(0x01), _WORD.pack(0x1A)
_OK, _END = 0, 1
# This maps SFTP's status codes to error numbers.
_NUMBERS = {2: errno.ENOENT, 3: errno.EACCES, 8: errno.ENOTSUP, 10: errno.ENOENT}


class _Type(IntEnum):
    INIT, VERSION, OPEN, CLOSE, READ, WRITE = 1, 2, 3, 4, 5, 6
    OPENDIR, READDIR, REMOVE, MKDIR, RMDIR, STAT, RENAME = 11, 12, 13, 14, 15, 17, 18
    STATUS = 101


class _Pipe(Protocol):
    """A stream of bytes to and from the server's SFTP subsystem."""

    def send(self, data: bytes) -> None: ...

    def receive(self, size: int) -> bytes:
        """Returns `size` bytes, or fewer only if the stream has ended."""

    def close(self) -> None: ...


def connect(settings: ScanPath) -> "SftpConnection":
    """Connects with the `ssh` program if possible, and otherwise with the asyncssh library.

    If `ssh` fails other than by a time-out, the library tries too, since it can say what is wrong.
    """
    need = "This login"
    if shutil.which("ssh") and not settings.password:
        try:
            return SftpConnection(ProgramPipe(settings))
        except ConnectionError as error:
            if error.errno == errno.ETIMEDOUT:
                raise
            need = "ssh could not connect or log in. Telling why"
    if not find_spec("asyncssh"):
        raise outage(str(missing_extra(need, "sftp")).rstrip("."))
    # asyncssh causes warnings by its own use of ciphers.
    warnings.filterwarnings("ignore", module=r"asyncssh\.")
    from dataprovider.sources.protocols.ssh_library import LibraryPipe

    return SftpConnection(LibraryPipe(settings))


class SftpConnection(Connection):
    def __init__(self, pipe: _Pipe) -> None:
        self._pipe, self._numbers, self._block = pipe, count(), _BLOCK
        self._unsent: list[bytes] = []
        # Answers may come in any order, so each waits here under its request's number.
        self._early: dict[int, tuple[int, bytes]] = {}
        self._unwanted: set[int] = set()  # The answers to these requests will be discarded.
        try:
            pipe.send(_HEAD.pack(5, _Type.INIT, 3))
            if self._next_packet()[:2] != (_Type.VERSION, 3):
                raise outage("the server does not speak SFTP 3")
        except BaseException:
            pipe.close()
            raise

    def listing(self, folder: str) -> list[Item]:
        handle, items = self._call(_Type.OPENDIR, _path(folder)), list[Item]()
        asked = deque([self._ask(_Type.READDIR, handle) for _ in range(2)])
        try:
            while asked:
                if (page := self._answer(asked.popleft())) is not None:
                    items += _items(page)
                    wanted = _PAGES_AHEAD - len(asked) if len(items) >= 100 else 1
                    asked += [self._ask(_Type.READDIR, handle) for _ in range(wanted)]
        except (struct.error, IndexError):
            raise outage("its listing is not understood") from None
        finally:
            self._close_later(handle, *asked)
        return items

    def look(self, path: str) -> Item:
        item, _ = _item(path.rpartition("/")[2], self._call(_Type.STAT, _path(path)), 0)
        return (
            item._replace(sort=Sort.OTHER, remark=NOT_REGULAR) if item.sort == Sort.LINK else item
        )

    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        """Yields a file's bytes, with several requests under way, until the server says it ends."""
        handle = self._call(_Type.OPEN, _path(path), _TO_READ, _NO_FACTS)
        asked: deque[tuple[int, int]] = deque()  # Each request has a number and a length.
        ahead = start
        try:
            while True:
                # One request goes past the expected end. If it brings bytes, that end was wrong.
                is_longer = start > expected
                while len(asked) < _READS_AHEAD * _BLOCK // self._block and (
                    ahead <= expected or is_longer
                ):
                    length = min(self._block, expected - ahead) if ahead < expected else self._block
                    number = self._ask(_Type.READ, handle, _RANGE.pack(ahead, length))
                    asked.append((number, length))
                    ahead += length
                number, length = asked.popleft()
                if not (data := (self._answer(number) or b"")[4 : 4 + length]):
                    return
                start += len(data)
                if len(data) < length:
                    # This may be the most that the server sends at once. The requests under way
                    # would then leave gaps, so drop them, and ask again from here.
                    self._block, ahead = max(len(data), 16 * 1024), start
                    self._ignore(*(number for number, _ in asked))
                    asked.clear()
                yield data
        finally:
            self._close_later(handle, *(number for number, _ in asked))

    def read_small(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """Reads many files at once, and returns those that have exactly their listed size."""
        whole = {}
        for paths in batched(sizes, _MOST_OPEN):
            opening = {
                path: self._ask(_Type.OPEN, _path(path), _TO_READ, _NO_FACTS) for path in paths
            }
            reading, reading_on = {}, {}
            for path, handle in self._successes(opening).items():
                reading[path] = self._ask(_Type.READ, handle, _RANGE.pack(0, sizes[path] + 1))
                reading_on[path] = self._ask(_Type.READ, handle, _RANGE.pack(sizes[path], 1))
                self._close_later(handle)
            bodies, beyond = self._successes(reading), self._successes(reading_on)
            for path, body in bodies.items():
                if len(content := body[4:]) == sizes[path] and beyond.get(path) == b"":
                    whole[path] = content
        return whole

    def _successes(self, asked: dict[str, int]) -> dict[str, bytes]:
        """Waits for the answer to each path's request, and returns the successful ones by path.

        The answer "end of file" counts as a success, and is empty.
        """
        answers = {}
        for path, number in asked.items():
            try:
                answers[path] = self._answer(number) or b""
            except ConnectionError:
                raise
            except OSError:
                pass  # The file is left for `read`, which will meet the same error and report it.
        return answers

    def write(self, path: str, content: bytes) -> None:
        handle = self._call(_Type.OPEN, _path(path), _TO_WRITE_ANEW, _NO_FACTS)
        try:
            for start in range(0, len(content), SMALL_FILE):
                part = content[start : start + SMALL_FILE]
                self._call(_Type.WRITE, handle, _RANGE.pack(start, len(part)), part)
        except OSError:
            self._close_later(handle)
            raise
        self._call(_Type.CLOSE, handle)

    def make_folder(self, path: str) -> None:
        self._call(_Type.MKDIR, _path(path), _NO_FACTS)

    def rename(self, path: str, to: str) -> None:
        self._call(_Type.RENAME, _path(path), _path(to))

    def remove(self, path: str, is_folder: bool) -> None:
        self._call(_Type.RMDIR if is_folder else _Type.REMOVE, _path(path))

    def close(self) -> None:
        self._pipe.close()

    def _close_later(self, handle: bytes, *unanswered: int) -> None:
        """Queues the closing of a handle, and ignores its requests that are still unanswered.

        The CLOSE is sent with the next request, which saves a round trip for each small file.
        """
        self._ignore(*unanswered, self._ask(_Type.CLOSE, handle))

    def _ignore(self, *numbers: int) -> None:
        """Discards the answers to these requests, whether they have come or are still to come."""
        self._unwanted.update(number for number in numbers if not self._early.pop(number, None))

    def _call(self, kind: _Type, *fields: bytes) -> bytes:
        return self._answer(self._ask(kind, *fields)) or b""

    def _ask(self, kind: _Type, *fields: bytes) -> int:
        """Queues a request, and returns its number. The next call of `_answer` sends it."""
        number, body = next(self._numbers) % 2**32, b"".join(fields)
        self._unsent.append(_HEAD.pack(len(body) + 5, kind, number) + body)
        return number

    def _answer(self, number: int) -> bytes | None:
        """Sends the queued requests, and waits for the body of the answer to one request.

        Returns None at the end of a file or of a listing. Raises OSError if the request failed.
        """
        if self._unsent:
            self._pipe.send(b"".join(self._unsent))
            self._unsent.clear()
        while number not in self._early:
            kind, answered, body = self._next_packet()
            if answered in self._unwanted:
                self._unwanted.remove(answered)
            else:
                self._early[answered] = kind, body
        kind, body = self._early.pop(number)
        if kind != _Type.STATUS or (code := int.from_bytes(body[:4])) == _OK:
            return body
        if code == _END:
            return None
        said = body[8 : 8 + int.from_bytes(body[4:8])].decode(errors="replace")[:200]
        raise OSError(_NUMBERS.get(code, errno.EIO), said or f"the server answers {code}")

    def _next_packet(self) -> tuple[int, int, bytes]:
        """Reads a packet, and returns its type, its request's number and its body."""
        if len(head := self._pipe.receive(_HEAD.size)) == _HEAD.size:
            length, kind, number = _HEAD.unpack(head)
            if not 5 <= length <= _LARGEST_PACKET:
                raise outage("what the server sends is not SFTP. Does its login print something?")
            if len(body := self._pipe.receive(length - 5)) == length - 5:
                return kind, number, body
        raise outage("the connection was cut")


def _path(path: str) -> bytes:
    """Encodes a path for a packet. A leading `/~` stands for the user's home."""
    data = os.fsencode(f".{path[2:]}" if f"{path}/".startswith("/~/") else path or "/")
    return _WORD.pack(len(data)) + data


def _items(page: bytes) -> Iterator[Item]:
    word, at = _WORD.unpack_from, 4
    for _ in range(word(page)[0]):
        end = at + 4 + word(page, at)[0]
        name = page[at + 4 : end].decode("utf-8", "surrogateescape")
        # The facts come after the item's line in the style of `ls -l`, which is skipped.
        item, at = _item(name, page, end + 4 + word(page, end)[0])
        yield item


def _item(name: str, data: bytes, at: int) -> tuple[Item, int]:
    """Parses the facts at offset `at`. Returns the item, and the offset at which they end."""
    if data[at : at + 4] == b"\0\0\0\x0f":
        _, size, mode, mtime = _USUAL_FACTS.unpack_from(data, at)
        return _item_of(name, mode, size, mtime), at + 32
    flags, facts, at = int.from_bytes(data[at : at + 4]), {}, at + 4
    for flag, length in ((1, 8), (2, 8), (4, 4), (8, 8), (2**31, 4)):
        if flags & flag:
            facts[flag], at = int.from_bytes(data[at : at + length]), at + length
    for _ in range(2 * facts.get(2**31, 0)):  # Skip the extensions, each of which is two strings.
        at += 4 + _WORD.unpack_from(data, at)[0]
    mode = facts.get(4, 0)
    return _item_of(name, mode, facts.get(1), facts.get(8, 0) % 2**32), at


def _item_of(name: str, mode: int, size: int | None, mtime: int) -> Item:
    """Makes an item from its facts.

    Anything but a folder, or a regular file of known size, counts as a LINK, so that it gets a look
    of its own.
    """
    if stat.S_ISREG(mode & 0xFFFF) and size is not None:
        return file_item(name, size, mtime)
    return Item(name, Sort.FOLDER if stat.S_ISDIR(mode & 0xFFFF) else Sort.LINK)
