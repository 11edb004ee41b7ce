"""The process that forks workers, and that ends them all when its parent has gone.

A process with threads cannot fork safely, and a new interpreter takes a second to import all that
it needs. So this one is forked early, while there is one thread, and does nothing else.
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
_FORK = 0  # any other number is that of a worker to end
_SET_SIGNAL_ON_PARENTS_DEATH = 1


class ForkServer:
    """`preload` names a module with the jobs' code, so that not every worker has to import it."""

    def __init__(self, preload: str) -> None:
        self._preload = preload
        self._guard = threading.Lock()
        self._socket: socket.socket | None = None
        self._pid = 0

    @property
    def is_started(self) -> bool:
        return self._socket is not None

    def start(self, inherited: Opener) -> None:
        """While this process has no lock and no connection, which the other must not share."""
        sys.stdout.flush()
        sys.stderr.flush()
        ours, theirs = socket.socketpair()
        with theirs:
            if not (pid := os.fork()):
                ours.close()
                _exit_after(lambda: _serve(theirs, inherited))
        self._socket, self._pid = ours, pid

    def fork(self, *descriptors: int) -> int:
        with self._guard:
            if (pid := self._ask(_FORK, descriptors)) is None:
                self._start_afresh()
                pid = self._ask(_FORK, descriptors)
        if pid is None or pid < 0:
            raise OSError(-(pid or 0), os.strerror(-pid) if pid else "it ended at once")
        return pid

    def end(self, pid: int) -> int:
        """Kills a worker and its children. Returns its status, which is below 0 for a signal."""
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
        with suppress(OSError, struct.error):
            if self._socket:
                socket.send_fds(self._socket, [_NUMBER.pack(number)], descriptors)
                return int(_NUMBER.unpack(self._socket.recv(_NUMBER.size))[0])
        return None

    def _start_afresh(self) -> None:
        """The first was killed, and it is too late to fork."""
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
        signal.signal(number, lambda *_: None)  # these are for the parent, which then ends this
    os.dup2(2, 1)  # what a plugin prints must not end up among the results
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
        for pid in (it for it in workers if it > 0):
            _end(pid)


def _fork(parent: socket.socket, descriptors: list[int], inherited: Opener | None) -> int:
    """The new worker's id, or an error's number below 0."""
    try:
        if not (pid := os.fork()):
            parent.close()
            _exit_after(lambda: _be_a_worker(descriptors, inherited))
        with suppress(OSError):
            os.setpgid(pid, pid)  # so that the programs that a plugin starts end with it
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
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # it may print, though not in the foreground
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
        with suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
            score.write("1000")  # short of memory, the kernel is to take a worker first
    run_jobs(descriptors[0], descriptors[1], inherited)


def _family(pid: int) -> Iterator[int]:
    """With the programs that it started, which may have left its group. Only Linux lists them."""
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
    for _ in range(1000):  # on a hung mount, even a killed process may stay
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            return os.waitstatus_to_exitcode(status)
        time.sleep(0.001)
    return -signal.SIGKILL


if __name__ == "__main__":
    import_module(sys.argv[2])
    _exit_after(lambda: _serve(socket.socket(fileno=int(sys.argv[1])), None))
