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
    parents_share: float = 0  # This much of the processor time was not that of a worker.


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
    sizes = [0]
    threading.Thread(target=_follow_memory, args=(process, sizes), daemon=True).start()
    output, _ = process.communicate()
    os.sync()
    seconds = time.perf_counter() - started
    if process.returncode:
        sys.exit(f"{command} failed:\n{output[-3000:]}")
    return Measure(seconds, max(sizes) / 1e6, output)


def _follow_memory(process, sizes):
    """Of a process and all below it, with each shared page counted once. Linux only."""
    while process.poll() is None:
        began = time.perf_counter()
        sizes.append(sum(map(_proportional_size, _family(process.pid))))
        time.sleep(max(0.05, 20 * (time.perf_counter() - began)))


def _family(pid):
    yield pid
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listing.read_text().split():
                yield from _family(child)


def parents_share(pid):
    """Returns the share of a running process in the processor time of it and all below it."""

    def ticks(process):
        fields = Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2].split()
        return sum(map(int, fields[11:15]))  # These include the children that it has waited for.

    return ticks(pid) / sum(map(ticks, _family(pid)))


def _proportional_size(pid):
    with suppress(OSError, IndexError):
        sizes = Path(f"/proc/{pid}/smaps_rollup").read_text()
        return int(sizes.split("Pss:")[1].split()[0]) * 1024
    return 0


def alternate(runs, *contestants, pick=statistics.median):
    """Runs each in turn, `runs` times over, and gives the median of each."""
    rounds = [[contestant() for contestant in contestants] for _ in range(runs)]
    return [median_of(own, pick) for own in zip(*rounds, strict=True)]


def median_of(measures, pick=statistics.median):
    return Measure(
        pick(it.seconds for it in measures),
        pick(it.megabytes for it in measures),
        parents_share=pick(it.parents_share for it in measures),
    )
