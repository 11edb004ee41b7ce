"""Gives a thread to each task that has work, so that a slow task holds up no other."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from dataprovider.batches import Interrupted, Stop, stoppable_by
from dataprovider.service.site import Site
from dataprovider.service.tasks import Task

# Once a batch has lasted this many seconds, its task is worth sharing among several workers.
WORTH_SHARING = 0.25
_MOST_OF_ONE_KIND = 32


@dataclass(eq=False)
class _Running:
    task: Task
    stop: Stop
    began: float = field(default_factory=time.time)
    ended: threading.Event = field(default_factory=threading.Event)


class TaskThreads:
    """Runs one batch of a task in each thread, and sets `wake` whenever a thread ends.

    A thread may rest before it ends, which keeps its task from being started again at once. After
    an error, it rests for the seconds that `on_failure` returns. If it found nothing to do, it
    rests for `rest` seconds.
    """

    def __init__(
        self, wake: threading.Event, on_failure: Callable[[Task, Exception], float], rest: float
    ) -> None:
        self._wake, self._on_failure, self._rest = wake, on_failure, rest
        self._active: list[_Running] = []
        self._slow: set[tuple[str, str | None]] = set()

    @property
    def tasks(self) -> list[Task]:
        return [running.task for running in list(self._active)]

    def start(self, task: Task, site: Site, within: Stop | None = None) -> None:
        """Starts a thread for one batch of the task, unless enough are running already.

        A task normally has one thread. A shared task that has proved slow gets one for each worker.
        """
        alike = [other for other in list(self._active) if other.task.name == task.name]
        same = [other for other in alike if other.task.owner == task.owner]
        if any(time.time() - other.began > WORTH_SHARING for other in same):
            self._slow.add((task.name, task.owner))
        is_shared = task.is_shared and (task.name, task.owner) in self._slow
        if not task.has_a_thread_limit or len(alike) < _MOST_OF_ONE_KIND:
            for _ in range(len(same), site.workers.size if is_shared else 1):
                self._active.append(running := _Running(task, Stop(within)))
                threading.Thread(target=self._work, args=(running, site), daemon=True).start()

    def _work(self, running: _Running, site: Site) -> None:
        task, stop = running.task, running.stop
        try:
            with stoppable_by(stop):
                done = task.take(site, stop)
            if not done:
                self._slow.discard((task.name, task.owner))
                stop.wait(self._rest)
        except Interrupted:
            pass
        except Exception as error:
            stop.wait(self._on_failure(task, error))
        finally:
            self._active.remove(running)
            running.ended.set()
            self._wake.set()

    def stop_chain(self, chain: str, stopped_at: float) -> None:
        """Interrupts the chain's tasks that have `ends_when_stopped` and began before the stop."""
        for running in list(self._active):
            task = running.task
            if task.ends_when_stopped and task.owner == chain and running.began < stopped_at:
                running.stop.set()

    def stop_all(self, patience: float) -> None:
        """Interrupts every task, and waits up to `patience` seconds for the threads to end.

        A thread that is stuck, as on a hung mount, is left behind.
        """
        threads = list(self._active)
        for running in threads:
            running.stop.set()
        deadline = time.monotonic() + patience
        for running in threads:
            running.ended.wait(max(deadline - time.monotonic(), 0))
