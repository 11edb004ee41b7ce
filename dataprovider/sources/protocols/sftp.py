"""A connection by SFTP, version 3, over either kind of SSH.

The packets are our own, since asyncssh's client is slower: docs/architecture.md has the figures.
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

_BLOCK, _READS_AHEAD, _PAGES_AHEAD = 255 * 1024, 16, 8  # OpenSSH's largest read
_MOST_OPEN = 32  # files at once
_LARGEST_PACKET = 16 * 1024**2
_WORD, _HEAD, _RANGE = struct.Struct(">I"), struct.Struct(">IBI"), struct.Struct(">QI")
_USUAL_FACTS = struct.Struct(">IQ8xI4xI")  # all four: the size, owners, mode and times
_NO_FACTS, _TO_READ, _TO_WRITE_ANEW = _WORD.pack(0), _WORD.pack(0x01), _WORD.pack(0x1A)
_OK, _END = 0, 1
_NUMBERS = {2: errno.ENOENT, 3: errno.EACCES, 8: errno.ENOTSUP, 10: errno.ENOENT}


class _Type(IntEnum):
    INIT, VERSION, OPEN, CLOSE, READ, WRITE = 1, 2, 3, 4, 5, 6
    OPENDIR, READDIR, REMOVE, MKDIR, RMDIR, STAT, RENAME = 11, 12, 13, 14, 15, 17, 18
    STATUS = 101


class _Pipe(Protocol):
    def send(self, data: bytes) -> None: ...

    def receive(self, size: int) -> bytes:
        """Fewer bytes only at its end."""

    def close(self) -> None: ...


def connect(settings: ScanPath) -> "SftpConnection":
    """If `ssh` fails, the library tries, and says why it does too."""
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
    warnings.filterwarnings("ignore", module=r"asyncssh\.")  # of its own use of ciphers
    from dataprovider.sources.protocols.ssh_library import LibraryPipe

    return SftpConnection(LibraryPipe(settings))


class SftpConnection(Connection):
    def __init__(self, pipe: _Pipe) -> None:
        self._pipe, self._numbers, self._block = pipe, count(), _BLOCK
        self._unsent: list[bytes] = []
        self._early: dict[int, tuple[int, bytes]] = {}  # answers may come in any order
        self._unwanted: set[int] = set()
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
            self._let_go(handle, *asked)
        return items

    def look(self, path: str) -> Item:
        item, _ = _item(path.rpartition("/")[2], self._call(_Type.STAT, _path(path)), 0)
        return (
            item._replace(sort=Sort.OTHER, remark=NOT_REGULAR) if item.sort == Sort.LINK else item
        )

    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        """Keeps several requests under way, until the server says that the file ends."""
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
                if (
                    len(data) < length
                ):  # The server may send no more at a time: ask again from here.
                    self._block, ahead = max(len(data), 16 * 1024), start
                    self._ignore(*(number for number, _ in asked))
                    asked.clear()
                yield data
        finally:
            self._let_go(handle, *(number for number, _ in asked))

    def read_small(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """Returns the files that have their listed size, and end there."""
        whole = {}
        for paths in batched(sizes, _MOST_OPEN):
            opening = {it: self._ask(_Type.OPEN, _path(it), _TO_READ, _NO_FACTS) for it in paths}
            reading, reading_on = {}, {}
            for path, handle in self._successes(opening).items():
                reading[path] = self._ask(_Type.READ, handle, _RANGE.pack(0, sizes[path] + 1))
                reading_on[path] = self._ask(_Type.READ, handle, _RANGE.pack(sizes[path], 1))
                self._let_go(handle)
            bodies, beyond = self._successes(reading), self._successes(reading_on)
            for path, body in bodies.items():
                if len(content := body[4:]) == sizes[path] and beyond.get(path) == b"":
                    whole[path] = content
        return whole

    def _successes(self, asked: dict[str, int]) -> dict[str, bytes]:
        answers = {}
        for path, number in asked.items():
            try:
                answers[path] = self._answer(number) or b""
            except ConnectionError:
                raise
            except OSError:
                pass  # `read` meets it again, and tells of it
        return answers

    def write(self, path: str, content: bytes) -> None:
        handle = self._call(_Type.OPEN, _path(path), _TO_WRITE_ANEW, _NO_FACTS)
        try:
            for start in range(0, len(content), SMALL_FILE):
                part = content[start : start + SMALL_FILE]
                self._call(_Type.WRITE, handle, _RANGE.pack(start, len(part)), part)
        except OSError:
            self._let_go(handle)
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

    def _let_go(self, handle: bytes, *unanswered: int) -> None:
        """The closing goes with the next request, which spares a small file a round trip."""
        self._ignore(*unanswered, self._ask(_Type.CLOSE, handle))

    def _ignore(self, *numbers: int) -> None:
        self._unwanted.update(it for it in numbers if not self._early.pop(it, None))

    def _call(self, kind: _Type, *fields: bytes) -> bytes:
        return self._answer(self._ask(kind, *fields)) or b""

    def _ask(self, kind: _Type, *fields: bytes) -> int:
        number, body = next(self._numbers) % 2**32, b"".join(fields)
        self._unsent.append(_HEAD.pack(len(body) + 5, kind, number) + body)
        return number

    def _answer(self, number: int) -> bytes | None:
        """None at the end of a file or of a listing."""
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
        if len(head := self._pipe.receive(_HEAD.size)) == _HEAD.size:
            length, kind, number = _HEAD.unpack(head)
            if not 5 <= length <= _LARGEST_PACKET:
                raise outage("what the server sends is not SFTP. Does its login print something?")
            if len(body := self._pipe.receive(length - 5)) == length - 5:
                return kind, number, body
        raise outage("the connection was cut")


def _path(path: str) -> bytes:
    """`/~` is the user's home."""
    data = os.fsencode(f".{path[2:]}" if f"{path}/".startswith("/~/") else path or "/")
    return _WORD.pack(len(data)) + data


def _items(page: bytes) -> Iterator[Item]:
    word, at = _WORD.unpack_from, 4
    for _ in range(word(page)[0]):
        end = at + 4 + word(page, at)[0]
        name = page[at + 4 : end].decode("utf-8", "surrogateescape")
        item, at = _item(name, page, end + 4 + word(page, end)[0])  # past its line of `ls`
        yield item


def _item(name: str, data: bytes, at: int) -> tuple[Item, int]:
    """With where its facts end."""
    if data[at : at + 4] == b"\0\0\0\x0f":
        _, size, mode, mtime = _USUAL_FACTS.unpack_from(data, at)
        return _item_of(name, mode, size, mtime), at + 32
    flags, facts, at = int.from_bytes(data[at : at + 4]), {}, at + 4
    for flag, length in ((1, 8), (2, 8), (4, 4), (8, 8), (2**31, 4)):
        if flags & flag:
            facts[flag], at = int.from_bytes(data[at : at + length]), at + length
    for _ in range(2 * facts.get(2**31, 0)):  # extensions
        at += 4 + _WORD.unpack_from(data, at)[0]
    mode = facts.get(4, 0)
    return _item_of(name, mode, facts.get(1), facts.get(8, 0) % 2**32), at


def _item_of(name: str, mode: int, size: int | None, mtime: int) -> Item:
    """What is neither a plain file nor a folder counts as a link, which gets a look of its own."""
    if stat.S_ISREG(mode & 0xFFFF) and size is not None:
        return file_item(name, size, mtime)
    return Item(name, Sort.FOLDER if stat.S_ISDIR(mode & 0xFFFF) else Sort.LINK)
