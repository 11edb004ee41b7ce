"""A second process that does ingest work during a large run, so that two cores are used.

It is a worker like any other. If it fails or dies, the run does the work itself.
"""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from dataprovider.batches import Interrupted, Stop, favour_throughput
from dataprovider.errors import Problem
from dataprovider.service import tasks
from dataprovider.service.link import linked
from dataprovider.service.site import Site, open_site

WORTH_IT = 500  # products


class Assistant:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if not self._process and self._site.config.ingest.embedded and (os.cpu_count() or 1) > 1:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._site.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the run, which then dismisses it
            )

    def dismiss(self) -> None:
        if self._process:
            try:
                self._process.communicate(timeout=2)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def _assist(path: Path) -> None:
    stop = Stop()
    threading.Thread(target=_stop_with_the_run, args=(stop,), daemon=True).start()
    with open_site(path) as site, linked(site, [tasks.Role.INGEST]):
        favour_throughput()
        while True:
            due = [task for task in tasks.of_ingest(site) if task.due <= time.time()]
            stop.sleep(0 if sum(task.step(stop) for task in due) else 0.02)


def _stop_with_the_run(stop: Stop) -> None:
    os.read(0, 1)  # it ends when the run closes the pipe, or dies
    stop.set()
    time.sleep(2)
    os._exit(0)


if __name__ == "__main__":
    with suppress(Interrupted, Problem):  # the run meets the same problem, and reports it
        _assist(Path(sys.argv[1]))
    os._exit(0)
