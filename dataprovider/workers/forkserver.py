"""The fork server: a process that forks the workers, and kills them when its parent has gone.

A process with threads cannot fork safely, and a new interpreter takes a second to import all that
it needs. So the fork server is forked early, while there is one thread, and does nothing else.
"""

import ctypes
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from dataprovider.workers.child import Opener, run_jobs

_NUMBER = struct.Struct("i")
_FORK = 0  # A request is one number: this for a new worker, or else the pid of a worker to kill.
_SET_SIGNAL_ON_PARENTS_DEATH = 1  # This is Linux's PR_SET_PDEATHSIG.


class ForkServer:
    """The parent's handle on the fork server.

    `preload` names a module with the jobs' code. A fork server that starts in a new interpreter
    imports it once, so that not every worker has to.
    """

    def __init__(self, preload: str) -> None:
        self._preload = preload
        self._guard = threading.Lock()
        self._socket: socket.socket | None = None
        self._pid = 0

    @property
    def is_started(self) -> bool:
        return self._socket is not None

    def start(self, inherited: Opener) -> None:
        """Forks the fork server.

        Call this while the process has no lock and no connection, since the two must not share any.
        """
        sys.stdout.flush()
        sys.stderr.flush()
        ours, theirs = socket.socketpair()
        with theirs:
            if not (pid := os.fork()):
                ours.close()
                _exit_after(lambda: _serve(theirs, inherited))
        self._socket, self._pid = ours, pid

    def fork(self, *descriptors: int) -> int:
        """Starts a worker that has these file descriptors. Returns its pid, or raises OSError."""
        with self._guard:
            if (pid := self._ask(_FORK, descriptors)) is None:
                self._start_afresh()
                pid = self._ask(_FORK, descriptors)
        if pid is None or pid < 0:
            raise OSError(-(pid or 0), os.strerror(-pid) if pid else "it ended at once")
        return pid

    def end(self, pid: int) -> int:
        """Kills a worker and its children. Returns its exit status, or a negated signal number."""
        with self._guard:
            status = self._ask(pid)
        return -signal.SIGKILL if status is None else status

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            with suppress(ChildProcessError):
                os.waitpid(self._pid, 0)
            self._socket = None

    def _ask(self, number: int, descriptors: tuple[int, ...] = ()) -> int | None:
        """Sends a request and returns the reply, or None if the fork server is not running."""
        with suppress(OSError, struct.error):
            if self._socket:
                socket.send_fds(self._socket, [_NUMBER.pack(number)], descriptors)
                return int(_NUMBER.unpack(self._socket.recv(_NUMBER.size))[0])
        return None

    def _start_afresh(self) -> None:
        """Starts a fork server in a new interpreter, as when the first one has been killed.

        By this time the process may have threads, so it is too late to fork.
        """
        self.close()
        self._socket, theirs = socket.socketpair()
        with theirs:
            paths = os.pathsep.join(filter(None, sys.path))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), self._preload],
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": paths},
            )
        self._pid = self._process.pid


def _exit_after(work: Callable[[], None]) -> NoReturn:
    try:
        work()
    finally:
        os._exit(0)


def _serve(parent: socket.socket, inherited: Opener | None) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # These signals are meant for the parent, which then ends the fork server.
        signal.signal(number, lambda *_: None)
    # Send stdout to stderr, so that a plugin's prints stay out of the command's results.
    os.dup2(2, 1)
    workers: set[int] = set()
    try:
        while (request := socket.recv_fds(parent, _NUMBER.size, 2))[0]:
            (pid,), descriptors = _NUMBER.unpack(request[0]), request[1]
            if pid == _FORK:
                workers.add(answer := _fork(parent, descriptors, inherited))
            else:
                answer = _end(pid) if pid in workers else -signal.SIGKILL
                workers.discard(pid)
            parent.sendall(_NUMBER.pack(answer))
    finally:
        for pid in (worker for worker in workers if worker > 0):
            _end(pid)


def _fork(parent: socket.socket, descriptors: list[int], inherited: Opener | None) -> int:
    """Forks a worker. Returns its pid, or a negated errno if the fork fails."""
    try:
        if not (pid := os.fork()):
            parent.close()
            _exit_after(lambda: _be_a_worker(descriptors, inherited))
        with suppress(OSError):
            # Give the worker its own process group, so that the programs that a plugin starts are
            # killed with it.
            os.setpgid(pid, pid)
        return pid
    except OSError as error:
        return -(error.errno or 1)
    finally:
        for descriptor in descriptors:
            os.close(descriptor)


def _be_a_worker(descriptors: list[int], inherited: Opener | None) -> None:
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # The worker is in a background process group, so printing to the terminal could suspend it.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
        with suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
            score.write("1000")  # When memory runs out, the kernel should kill a worker first.
    run_jobs(descriptors[0], descriptors[1], inherited)


def _family(pid: int) -> Iterator[int]:
    """Yields the pid and those of its descendants, which may have left its process group.

    Only Linux lists a process's children. Elsewhere, this yields only the pid.
    """
    yield pid
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listing.read_text().split():
                yield from _family(int(child))


def _end(pid: int) -> int:
    for member in list(_family(pid)):
        for kill in (os.killpg, os.kill):
            with suppress(OSError):
                kill(member, signal.SIGKILL)
    for _ in range(1000):  # On a hung mount even a killed process may stay, so limit the wait.
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            return os.waitstatus_to_exitcode(status)
        time.sleep(0.001)
    return -signal.SIGKILL


if __name__ == "__main__":
    import_module(sys.argv[2])
    _exit_after(lambda: _serve(socket.socket(fileno=int(sys.argv[1])), None))
