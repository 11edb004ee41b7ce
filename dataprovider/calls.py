"""Watches calls into code that we do not control: plugins and native readers.

A worker process writes each call on a "board", which is memory that it shares with its parent. If
the call crashes or hangs, the parent can therefore tell which call it was. The parent then runs the
job again with a "verdict" on that call: a text that says how the call ended. A call that has a
verdict is not made again. It raises Condemned, which is handled like any other failure.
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
# On the board, the stop flag is at offset _STOP, the header at _AT and the call's text at _TEXT.
# The header holds the call's start time, its time limit and the length of its text.
_STOP, _HEADER, _AT, _TEXT = 0, struct.Struct("ddI"), 8, 32


class Call(NamedTuple):
    plugin: str
    subject: str  # This is the path, or the name of the product, that the call works on.
    source: str = ""  # This is the path of the plugin's source file.


class Condemned(Exception):
    """An earlier try of this call crashed or was killed, so the call is not made again."""


class Board:
    """Memory that a worker and its parent share. It holds the current call and a stop flag."""

    def __init__(self, descriptor: int) -> None:
        self._memory = mmap.mmap(descriptor, BOARD_SIZE)

    def write(self, call: Call | None, limit: float) -> None:
        """Shows a call, which may last `limit` seconds from this moment. None clears the call."""
        _HEADER.pack_into(self._memory, _AT, 0, 0, 0)
        if call:
            text = os.fsencode("\0".join((call.plugin, call.source, call.subject)))
            text = text[: BOARD_SIZE - _TEXT]
            self._memory[_TEXT : _TEXT + len(text)] = text
            _HEADER.pack_into(self._memory, _AT, time.monotonic(), limit, len(text))

    def read(self) -> tuple[Call, float, float] | None:
        """Returns the call, its start by the monotonic clock, and its time limit in seconds.

        Returns None if no call is under way, or if the worker changed the board during the read.
        """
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
    """The facts about a job's calls that the worker reports to its parent."""

    # These calls were not made, because they had a verdict.
    applied: set[Call] = field(default_factory=set)
    tracebacks: dict[str, str] = field(default_factory=dict)  # The key is the call's subject.


class _Watch:
    """The state of the calls of the job that this worker is running."""

    def __init__(self, board: Board, verdicts: dict[Call, str]) -> None:
        self.board, self.verdicts, self.notes = board, verdicts, CallNotes()
        self.current: Call | None = None
        self.limit = math.inf
        self.one_at_a_time = threading.RLock()


_watch: _Watch | None = None
_UNWATCHED = nullcontext()


def watch_a_job(board: Board, verdicts: dict[Call, str]) -> CallNotes:
    """Starts to watch the calls of a new job. Returns the notes that those calls will fill in."""
    global _watch
    _watch = _Watch(board, verdicts)
    return _watch.notes


def is_in_a_worker() -> bool:
    return _watch is not None


def watched(
    plugin: str, subject: str, source: str = "", limit: float | None = None
) -> AbstractContextManager[None]:
    """Returns a context manager that shows a call on the board while the call is made.

    Entering it raises Condemned if the call has a verdict. Outside a worker, it does nothing.
    `limit` is in seconds, and defaults to the limit of the enclosing call.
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
    """Changes the subject of the current call, for a call that is given one item after another.

    Raises Condemned if the call has a verdict for the new subject.
    """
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
