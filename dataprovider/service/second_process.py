"""A second process that does ingest work during a large run, so that two cores are used.

It is a worker like any other. If it fails or dies, the run does the work itself.
"""

import os
import signal
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from dataprovider.batches import Stop
from dataprovider.service import tasks
from dataprovider.service.broker_threads import linked
from dataprovider.service.site import Site

WORTH_IT = 500  # products


class SecondProcess:
    """Forked early, while there is no thread, lock or connection to inherit. It waits on a pipe."""

    def __init__(self, site: Site) -> None:
        self._pid, self._pipe, self._is_started = 0, -1, False
        is_useful = site.config.ingest.embedded and (os.cpu_count() or 1) > 1
        if not is_useful or threading.active_count() > 1:
            return
        site.db.close()
        site.storages.close()
        listening, self._pipe = os.pipe()
        with suppress(OSError):
            if not (pid := os.fork()):
                try:
                    os.close(self._pipe)
                    _assist(site, listening)
                finally:
                    os._exit(0)  # whatever went wrong, the run meets it too, and reports it
            self._pid = pid
        os.close(listening)

    def start(self) -> None:
        if self._pid and not self._is_started:
            self._is_started = True
            with suppress(OSError):
                os.write(self._pipe, b"go")

    def dismiss(self) -> None:
        if self._pid:
            os.close(self._pipe)
            os.waitpid(self._pid, 0)


def _assist(site: Site, pipe: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)  # these are for the run, which then dismisses it
    if not os.read(pipe, 2):
        return
    stop = Stop()
    threading.Thread(target=_stop_with_the_run, args=(pipe, stop), daemon=True).start()
    with linked(site, [tasks.Role.INGEST]):
        while True:
            if not (_take(tasks.of_ingest(site), stop) or _take(tasks.of_responses(site), stop)):
                stop.sleep(0.01)


def _take(waiting: Iterable[tasks.Task], stop: Stop) -> int:
    stop.check()
    return sum(task.step(stop) for task in list(waiting) if task.due <= time.time())


def _stop_with_the_run(pipe: int, stop: Stop) -> None:
    os.read(pipe, 1)  # it ends when the run closes the pipe, or dies
    stop.set()
    time.sleep(2)
    os._exit(0)
