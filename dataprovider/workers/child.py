"""The life of a worker process: it does one job after another, until its parent lets it go."""

import atexit
import faulthandler
import gc
import logging
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from io import BufferedWriter, TextIOWrapper
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol

from dataprovider import calls, events
from dataprovider.batches import Interrupted, Stop, stoppable_by
from dataprovider.db.locks import Lock
from dataprovider.errors import Problem

SHOW_THE_STACK = signal.SIGUSR2

Job = Callable[[Any, Stop], Any]  # it is given the site


class Opener(Protocol):
    """What a worker needs to open the site as its parent has it."""

    @property
    def token(self) -> str: ...

    def open(self, new_lock: Callable[[str], Lock]) -> Any: ...


class Assignment(NamedTuple):
    job: Job
    opener: Opener | None  # if it is not that of the last assignment
    verdicts: dict[calls.Call, str]
    log_level: int


class _Parent(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._guard = connection, threading.RLock()
        self._unsent: list[dict[str, Any]] = []  # log records

    def tell(self, *message: object) -> None:
        with self._guard:
            self._send_the_log()
            self._connection.send(message)

    def ask(self, *message: object) -> Any:
        with self._guard:
            self.tell(*message)
            if isinstance(answer := self._connection.recv(), Problem):
                raise answer
            return answer

    def emit(self, record: logging.LogRecord) -> None:
        trace = record.exc_info and "".join(traceback.format_exception(record.exc_info[1]))
        kept = {key: getattr(record, key) for key in _LOGGED if hasattr(record, key)}
        with self._guard:
            self._unsent.append(kept | {"msg": record.getMessage(), "exc_text": trace or None})
            if kept.get("action") not in _FOR_EACH_PRODUCT:
                self._send_the_log()

    def _send_the_log(self) -> None:
        if self._unsent:
            self._connection.send(("log", self._unsent))
            self._unsent = []


_FOR_EACH_PRODUCT = ("product.answered",)  # so a batch's go together
_LOGGED = ("name", "levelno", "levelname", "created", "action", "fields")


class _ParentsLock(Lock):
    """The parent holds it: a plugin may keep this process from telling a server that it lives."""

    def __init__(self, parent: _Parent, name: str) -> None:
        self._parent, self._name = parent, name

    def acquire(self) -> bool:
        return bool(self._parent.ask("acquire", self._name))

    def release(self) -> None:
        self._parent.ask("release", self._name)

    def check(self) -> None:
        self._parent.ask("check", self._name)


class _StopOnBoard(Stop):
    def __init__(self, board: calls.Board) -> None:
        super().__init__()
        self._board = board

    def is_set(self) -> bool:
        return self._board.should_stop

    def wait(self, timeout: float | None = None) -> bool:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while not self.is_set() and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))
        return self.is_set()


def run_jobs(socket: int, shared: int, inherited: Opener | None) -> None:
    """`shared` is a file: the board, then the stack that a crash leaves."""
    connection, board = Connection(socket), calls.Board(shared)
    parent, stop, site = _Parent(connection), _StopOnBoard(board), None
    logging.getLogger().handlers[:] = [parent]
    os.lseek(shared, calls.BOARD_SIZE, os.SEEK_SET)
    faulthandler.enable(shared)
    faulthandler.register(SHOW_THE_STACK, shared)
    atexit._clear()  # those are the parent's
    assignment: Assignment
    while assignment := connection.recv():
        events.logger.setLevel(assignment.log_level)
        notes = calls.watch_a_job(board, assignment.verdicts)
        try:
            if opener := assignment.opener:
                is_known = inherited and inherited.token == opener.token
                site = ((is_known and inherited) or opener).open(
                    lambda it: _ParentsLock(parent, it)
                )
            with stoppable_by(stop):
                outcome = "done", assignment.job(site, stop)
        except BaseException as error:
            outcome = "failed", _portable(error)
        sys.stderr.flush()
        parent.tell(*outcome, notes)
        del assignment, outcome
        gc.collect(1)  # what a batch has left in cycles may be few objects, and much memory
    _finish_up()


def _finish_up() -> None:
    """As an interpreter does at its end, for a plugin that keeps a file open or uses `atexit`."""
    atexit._run_exitfuncs()
    for file in (it for it in gc.get_objects() if type(it) in (TextIOWrapper, BufferedWriter)):
        with suppress(OSError, ValueError):
            file.flush()


def _portable(error: BaseException) -> BaseException:
    if not isinstance(error, Problem | Interrupted):
        error.add_note("".join(["In a worker:\n", *traceback.format_exception(error)]))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception(error)))
    return error
