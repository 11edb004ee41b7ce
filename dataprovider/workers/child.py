"""The code of a worker process, which does one job after another until its parent ends it.

The "parent" is the command or service that sends the jobs. The "board" is memory that the two
share, and a "verdict" says how an earlier try of a plugin call ended: see `calls.py`.
"""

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

Job = Callable[[Any, Stop], Any]  # The first argument is the site.


class Opener(Protocol):
    """Opens the site in a worker, with the same configuration as the parent has.

    Two openers with the same `token` open the same site.
    """

    @property
    def token(self) -> str: ...

    def open(self, new_lock: Callable[[str], Lock]) -> Any: ...


class Assignment(NamedTuple):
    job: Job
    opener: Opener | None  # This is None if the worker has the right site open already.
    verdicts: dict[calls.Call, str]
    log_level: int


class _Parent(logging.Handler):
    """The worker's connection to its parent. It is also the handler that forwards the log."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._guard = connection, threading.RLock()
        self._unsent: list[dict[str, Any]] = []  # These log records are still to be sent.

    def tell(self, *message: object) -> None:
        with self._guard:
            self._send_the_log()
            self._connection.send(message)

    def ask(self, *message: object) -> Any:
        """Sends a message and returns the reply. A reply that is a Problem is raised."""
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


# These actions are logged once per product, so their records are held back and sent together.
_FOR_EACH_PRODUCT = ("product.answered",)
_LOGGED = ("name", "levelno", "levelname", "created", "action", "fields")


class _ParentsLock(Lock):
    """A PostgreSQL lock that the parent holds on the worker's behalf.

    The server drops the locks of a silent connection, and a plugin could keep the worker from
    sending its heartbeat.
    """

    def __init__(self, parent: _Parent, name: str) -> None:
        self._parent, self._name = parent, name

    def acquire(self) -> bool:
        return bool(self._parent.ask("acquire", self._name))

    def release(self) -> None:
        self._parent.ask("release", self._name)

    def check(self) -> None:
        self._parent.ask("check", self._name)


class _StopOnBoard(Stop):
    """A Stop that the parent sets through the flag on the board."""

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
    """Runs each assignment that arrives on the socket, until the parent sends None.

    `shared` is the descriptor of a file that starts with the board. A crash writes its stack trace
    after the board. `inherited` is the opener that came with the fork, which may save parsing the
    configuration again.
    """
    connection, board = Connection(socket), calls.Board(shared)
    parent, stop, site = _Parent(connection), _StopOnBoard(board), None
    logging.getLogger().handlers[:] = [parent]
    os.lseek(shared, calls.BOARD_SIZE, os.SEEK_SET)
    faulthandler.enable(shared)
    faulthandler.register(SHOW_THE_STACK, shared)
    atexit._clear()  # The exit handlers that came with the fork are the parent's.
    assignment: Assignment
    while assignment := connection.recv():
        events.logger.setLevel(assignment.log_level)
        notes = calls.watch_a_job(board, assignment.verdicts)
        try:
            if opener := assignment.opener:
                is_known = inherited and inherited.token == opener.token
                site = ((is_known and inherited) or opener).open(
                    lambda name: _ParentsLock(parent, name)
                )
            with stoppable_by(stop):
                outcome = "done", assignment.job(site, stop)
        except BaseException as error:
            outcome = "failed", _portable(error)
        sys.stderr.flush()
        parent.tell(*outcome, notes)
        del assignment, outcome
        # A batch may leave reference cycles that hold much memory, but too few objects to trigger a
        # collection.
        gc.collect(1)
    _finish_up()


def _finish_up() -> None:
    """Runs the exit handlers and flushes open files, as an interpreter does when it ends.

    A worker ends with `os._exit`, which does neither. A plugin may keep a file open or use
    `atexit`.
    """
    atexit._run_exitfuncs()
    for file in (it for it in gc.get_objects() if type(it) in (TextIOWrapper, BufferedWriter)):
        with suppress(OSError, ValueError):
            file.flush()


def _portable(error: BaseException) -> BaseException:
    """Returns the error in a form that can be pickled for the parent.

    An unexpected error gets the worker's traceback as a note. One that does not survive pickling is
    replaced by a RuntimeError.
    """
    if not isinstance(error, Problem | Interrupted):
        error.add_note("".join(["In a worker:\n", *traceback.format_exception(error)]))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception(error)))
    return error
