"""Supervises one worker process from its parent.

The parent sends the worker a job, holds its locks and writes its log. It also reads the "board",
the shared memory on which the worker shows its current plugin call (see `calls.py`), and kills the
worker if a call lasts too long.
"""

import logging
import os
import re
import signal
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from dataprovider import calls, clock, events
from dataprovider.batches import Interrupted, Stop
from dataprovider.db import engines
from dataprovider.db.database import Database
from dataprovider.db.locks import Lock
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import as_plugin_file
from dataprovider.workers import child, incidents
from dataprovider.workers.child import SHOW_THE_STACK, Assignment
from dataprovider.workers.forkserver import ForkServer

LONG_CALL = 10  # A call that lasts more than this many seconds is shown to operators.
_LOOK_EVERY = 0.05
_TIME_TO_STOP, _TIME_TO_LEAVE_A_CALL = 1.0, 0.3


class Death(Exception):
    """The worker has died, or must be killed.

    `call` is the plugin call that it was in, or None. `is_sure` is True if we ended the worker
    because of that call, so that there is no doubt about the blame.
    """

    def __init__(self, how: str, call: calls.Call | None, stack: str, is_sure: bool) -> None:
        super().__init__(how)
        self.how, self.call, self.stack, self.is_sure = how, call, stack, is_sure

    def verdict(self, call: calls.Call) -> str:
        """Returns how the call ended, with the line of the plugin if the stack trace shows it."""
        line = re.search(rf'File "{re.escape(call.source)}", line (\d+)', self.stack)
        where = f" ({as_plugin_file(call.source)}:{line[1]})" if line else ""
        return f"{self.how} on {call.subject}{where}"


class Limits(NamedTuple):
    chain: str | None
    stop: Stop
    # This is given the seconds that a call has lasted and the call's own time limit. It returns the
    # reason to end the call, or None.
    why_end: Callable[[float, float], str | None]


class Outcome(NamedTuple):
    result: Any
    error: BaseException | None
    notes: calls.CallNotes


class Worker:
    def __init__(self, forkserver: ForkServer, db: Database) -> None:
        self._forkserver, self._db = forkserver, db
        ours, theirs = socket.socketpair()
        with ExitStack() as stack, theirs:
            self._connection = stack.enter_context(Connection(ours.detach()))
            stack.callback(os.close, shared := _new_file())
            os.ftruncate(shared, calls.BOARD_SIZE)
            self._shared, self._board = shared, calls.Board(shared)
            stack.callback(self._board.close)
            self.pid = forkserver.fork(theirs.fileno(), shared)
            self._opened = stack.pop_all()
        self.is_alive = True
        self.site_token: str | None = None
        self._locks: dict[str, tuple[ExitStack, Lock]] = {}
        self._shown, self._shown_call = ExitStack(), 0.0
        self._last_seen_awake = 0.0

    def do(self, assignment: Assignment, limits: Limits) -> Outcome:
        """Has the worker do the job, and returns the outcome.

        Raises Death if the worker dies or exceeds a limit. Raises Interrupted if it was asked to
        stop, and had to be killed.
        """
        self._board.should_stop, self._last_seen_awake = False, time.monotonic()
        try:
            self._connection.send(assignment)
            while (outcome := self._listen()) is None:
                if limits.stop.is_requested():
                    return self._stop()
                self._look(limits)
            return outcome
        except (EOFError, OSError):
            raise self._death() from None
        except BaseException:
            self.end()
            raise
        finally:
            self._shown.close()

    def give_notice(self) -> None:
        """Tells an idle worker to exit, and does not wait for it."""
        with suppress(OSError):
            self._connection.send(None)

    def dismiss(self) -> None:
        """Gives the worker a moment to exit after `give_notice`, and then kills it."""
        with suppress(OSError):
            self._wind_down(_TIME_TO_STOP)
        self.end()

    def end(self) -> int:
        """Kills the worker and frees its locks. Returns its status, or 0 if it was ended before."""
        status = 0
        if self.is_alive:
            self.is_alive, status = False, self._forkserver.end(self.pid)
            self._opened.close()
            # Release the locks only after the kill, when the worker cannot act on them.
            while self._locks:
                self._locks.popitem()[1][0].close()
        return status

    def _listen(self) -> Outcome | None:
        """Waits briefly for one message and handles it. Returns None unless the job has ended."""
        if not self._connection.poll(_LOOK_EVERY):
            return None
        match self._connection.recv():
            case ("done", result, notes):
                return Outcome(result, None, notes)
            case ("failed", error, notes):
                return Outcome(None, error, notes)
            case ("log", records):
                for fields in records:
                    logging.getLogger(fields["name"]).handle(logging.makeLogRecord(fields))
            case (action, name):
                try:
                    self._connection.send(self._see_to_lock(action, name))
                except Problem as problem:
                    self._connection.send(problem)
        return None

    def _see_to_lock(self, action: str, name: str) -> bool:
        """Acquires, releases or checks a lock for the worker. False means that it is not free."""
        if action == "acquire":
            if lock := (stack := ExitStack()).enter_context(self._db.try_lock(name)):
                self._locks[name] = stack, lock
            return lock is not None
        if action == "release":
            self._locks.pop(name)[0].close()
        else:
            self._locks[name][1].check()
        return True

    def _look(self, limits: Limits) -> None:
        """Raises Death if the worker is frozen or its call must end, and reports a long call."""
        now = time.monotonic()
        if now - self._last_seen_awake > 1 and not self._is_frozen():
            self._last_seen_awake = now
        if now - self._last_seen_awake > engines.FROZEN_AFTER:
            raise Death("it was frozen", None, "", is_sure=False)
        call, began, own_limit = self._board.read() or (None, 0.0, 0.0)
        if began != self._shown_call:
            self._shown.close()
        if call and (reason := limits.why_end(now - began, own_limit)):
            with suppress(OSError):
                os.kill(self.pid, SHOW_THE_STACK)
            # This gives the `command` plugin time to end the program that it started.
            self._wind_down(_TIME_TO_LEAVE_A_CALL)
            raise Death(reason, call, self._stack(), is_sure=True)
        if call and now - began > LONG_CALL and began != self._shown_call:
            self._shown_call, lasted = began, clock.duration_text(now - began)
            text = f"{call.plugin} has been at work on {call.subject} for {lasted}."
            events.warning("call.long", text, chain=limits.chain)
            with suppress(Unavailable):
                started = time.time() - (now - began)
                self._shown.enter_context(incidents.showing(self._db, limits.chain, call, started))

    def _stop(self) -> Outcome:
        """Asks the worker to stop. Returns its outcome, or raises Interrupted if none comes.

        A worker that is outside any plugin call is given longer.
        """
        outcome = self._wind_down(_TIME_TO_LEAVE_A_CALL)
        if outcome is None and not self._board.read():
            outcome = self._wind_down(_TIME_TO_STOP)
        if outcome is None:
            raise Interrupted
        return outcome

    def _wind_down(self, seconds: float) -> Outcome | None:
        """Sets the stop flag, and waits for the job's outcome. Returns None if none comes."""
        self._board.should_stop, deadline = True, time.monotonic() + seconds
        with suppress(EOFError, OSError):
            while time.monotonic() < deadline:
                if outcome := self._listen():
                    return outcome
        return None

    def _death(self) -> Death:
        (call, *_), stack = self._board.read() or (None,), self._stack()
        if (status := self.end()) >= 0:
            how = f"it exited with status {status}"
        elif status == -signal.SIGKILL:
            how = "it was killed, perhaps for lack of memory,"
        else:
            how = f"it crashed ({signal.strsignal(-status)})"
        return Death(how, call, stack, is_sure=False)

    def _stack(self) -> str:
        """Returns the stack trace that the worker dumped, less the frames from before its job."""
        stack = os.fsdecode(os.pread(self._shared, 20_000, calls.BOARD_SIZE))
        from_before_the_fork = rf'(?m)^.*{re.escape(child.__file__)}".*\n(  .*\n)*'
        return re.sub(from_before_the_fork, "", stack)

    def _is_frozen(self) -> bool:
        """Returns whether a signal such as SIGSTOP has suspended the worker. Only Linux tells."""
        with suppress(OSError):
            return Path(f"/proc/{self.pid}/stat").read_text().rpartition(") ")[2].startswith("T")
        return False


def _new_file() -> int:
    """Returns the descriptor of a new file with no name, which is in memory where possible."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create("board")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
