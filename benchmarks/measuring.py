"""Timing whole processes, in turn with their peer."""

import os
import statistics
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

DATAPROVIDER = str(Path(sys.executable).with_name("dataprovider"))


@dataclass(frozen=True)
class Measure:
    seconds: float
    megabytes: float
    output: str = ""


def measure(command, cwd, env=None):
    """From a clean page cache to a clean one: the time includes a final sync."""
    os.sync()
    started = time.perf_counter()
    process = subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    peaks = {}
    threading.Thread(target=_follow_memory, args=(process, peaks), daemon=True).start()
    output, _ = process.communicate()
    os.sync()
    seconds = time.perf_counter() - started
    if process.returncode:
        sys.exit(f"{command} failed:\n{output[-3000:]}")
    return Measure(seconds, sum(peaks.values()) / 1e6, output)


def _follow_memory(process, peaks):
    """The peak resident size of a process and of each of its children. Linux only."""
    while process.poll() is None:
        with suppress(OSError, IndexError):
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
            for pid in (process.pid, *map(int, children.split())):
                status = Path(f"/proc/{pid}/status").read_text()
                peaks[pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024
        time.sleep(0.05)


def alternate(runs, *contestants):
    """Runs each in turn, `runs` times over, and gives the median of each."""
    rounds = [[contestant() for contestant in contestants] for _ in range(runs)]
    return [
        Measure(
            statistics.median(it.seconds for it in own),
            statistics.median(it.megabytes for it in own),
        )
        for own in zip(*rounds, strict=True)
    ]
