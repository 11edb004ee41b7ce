"""Runs the `dataprovider` command in a process of its own."""

import json
import multiprocessing
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["tests.support.warm"])


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def descendants(pid):
    """Each before its own."""
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += map(int, listing.read_text().split())
    return found + [it for child in found for it in descendants(child)]


def _state(task):
    """The system's letter for a process or a thread. X if it has gone."""
    with suppress(OSError):
        return (task / "stat").read_text().rpartition(") ")[2][0]
    return "X"


def is_alive(pid):
    return _state(Path(f"/proc/{pid}")) not in "ZX"


def is_frozen(pid):
    return all(_state(it) in "TZX" for it in Path(f"/proc/{pid}/task").iterdir())


def _child(arguments, folder, environment, streams, prepare):
    from dataprovider.cli import main
    from tests.support import faults

    os.chdir(folder)
    faults.command_pid = os.getpid()
    os.environ.update(environment)
    for number, name in enumerate(("in", "out", "err")):
        os.dup2(
            os.open(streams / name, os.O_WRONLY | os.O_APPEND if number else os.O_RDONLY), number
        )
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.argv = ["dataprovider", *arguments]
    if prepare:
        prepare()
    main()


class Command:
    """`prepare` is called in the new process first, to set a limit or inject a fault."""

    def __init__(self, arguments, folder, environment=None, prepare=None, answer=""):
        self._temporary = tempfile.TemporaryDirectory()
        self._streams = Path(self._temporary.name)
        for name, text in (("in", answer), ("out", ""), ("err", "")):
            (self._streams / name).write_text(text)
        arguments = [str(argument) for argument in arguments]
        self._process = _processes.Process(
            target=_child, args=(arguments, folder, environment or {}, self._streams, prepare)
        )
        self._process.start()
        self.pid = self._process.pid

    @property
    def out(self):
        return (self._streams / "out").read_text()

    @property
    def err(self):
        return (self._streams / "err").read_text()

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.split("\n")[:-1]]

    @property
    def status(self):
        return self._process.exitcode

    def signal(self, number):
        if self.status is None:
            os.kill(self.pid, number)
        return self

    def wait(self, seconds=120):
        self._process.join(seconds)
        assert self.status is not None, f"it did not end:\n{self.out}{self.err}"
        return self

    def expect(self, status):
        self.wait()
        assert "Traceback" not in self.err, self.err
        assert self.status == status, f"status {self.status}\n{self.out}{self.err}"
        return self

    def kill(self):
        self._process.kill()
        self._process.join()
