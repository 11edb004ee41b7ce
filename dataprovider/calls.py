"""Calls into code that we do not control: plugins and native readers.

A worker process writes each call on a board that its parent can read. So if the call crashes or
hangs, the parent knows which it was. It has the job done again with a verdict on that call, which
then fails like any other, without being made.
"""

import math
import mmap
import os
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

BOARD_SIZE = 16 * 1024
_STOP, _HEADER, _AT, _TEXT = 0, struct.Struct("ddI"), 8, 32


class Call(NamedTuple):
    plugin: str
    subject: str  # a path, or a product's name
    source: str = ""  # the plugin's file


class Condemned(Exception):
    """An earlier try of this call crashed, or was ended."""


class Board:
    """Memory that a worker and its parent share: the call under way, and a request to stop."""

    def __init__(self, descriptor: int) -> None:
        self._memory = mmap.mmap(descriptor, BOARD_SIZE)

    def write(self, call: Call | None, limit: float) -> None:
        _HEADER.pack_into(self._memory, _AT, 0, 0, 0)
        if call:
            text = os.fsencode("\0".join((call.plugin, call.source, call.subject)))
            text = text[: BOARD_SIZE - _TEXT]
            self._memory[_TEXT : _TEXT + len(text)] = text
            _HEADER.pack_into(self._memory, _AT, time.monotonic(), limit, len(text))

    def read(self) -> tuple[Call, float, float] | None:
        """The call, when it began by the monotonic clock, and how long it may last."""
        began, limit, length = header = _HEADER.unpack_from(self._memory, _AT)
        parts = os.fsdecode(self._memory[_TEXT : _TEXT + length]).split("\0", 2)
        if not began or len(parts) < 3 or header != _HEADER.unpack_from(self._memory, _AT):
            return None
        return Call(parts[0], parts[2], parts[1]), began, limit

    @property
    def should_stop(self) -> bool:
        return bool(self._memory[_STOP])

    @should_stop.setter
    def should_stop(self, value: bool) -> None:
        self._memory[_STOP] = value

    def close(self) -> None:
        self._memory.close()


@dataclass
class CallNotes:
    """What a job's calls have come to, for the parent."""

    applied: set[Call] = field(default_factory=set)  # verdicts
    tracebacks: dict[str, str] = field(default_factory=dict)  # by subject


class _Watch:
    def __init__(self, board: Board, verdicts: dict[Call, str]) -> None:
        self.board, self.verdicts, self.notes = board, verdicts, CallNotes()
        self.current: Call | None = None
        self.limit = math.inf
        self.one_at_a_time = threading.RLock()


_watch: _Watch | None = None
_UNWATCHED = nullcontext()


def watch_a_job(board: Board, verdicts: dict[Call, str]) -> CallNotes:
    global _watch
    _watch = _Watch(board, verdicts)
    return _watch.notes


def is_in_a_worker() -> bool:
    return _watch is not None


def watched(
    plugin: str, subject: str, source: str = "", limit: float | None = None
) -> AbstractContextManager[None]:
    """Around a call. Raises Condemned in place of making one that has a verdict.

    `limit` is in seconds, and is by default that of the call around this one.
    """
    return _watched(_watch, Call(plugin, subject, source), limit) if _watch else _UNWATCHED


@contextmanager
def _watched(watch: _Watch, call: Call, limit: float | None) -> Iterator[None]:
    with watch.one_at_a_time:
        outer = watch.current, watch.limit
        try:
            watch.limit = limit or watch.limit
            _begin(watch, call)
            yield
        finally:
            watch.current, watch.limit = outer
            watch.board.write(*outer)


def move_on_to(subject: str) -> None:
    """For a call that is fed one item after another. It too may raise Condemned."""
    if _watch and _watch.current:
        _begin(_watch, _watch.current._replace(subject=subject))


def _begin(watch: _Watch, call: Call) -> None:
    if verdict := watch.verdicts.get(call):
        watch.notes.applied.add(call)
        raise Condemned(verdict)
    watch.current = call
    watch.board.write(call, watch.limit)


def note_traceback(text: str) -> None:
    if _watch and _watch.current:
        _watch.notes.tracebacks[_watch.current.subject] = text
