"""A thread for each task that has work, so that a slow one holds up no other."""

import threading
import time
from dataclasses import dataclass

from dataprovider import events
from dataprovider.batches import Interrupted, Stop, stoppable_by
from dataprovider.errors import Problem, cause
from dataprovider.service.tasks import Task

_MOST_OF_ONE_KIND = 32  # any client can name a new session owner
_REST_WHEN_BUSY, _REST_AFTER_TROUBLE = 0.2, 2.0

Key = tuple[str, str | None]


@dataclass(frozen=True)
class _Running:
    thread: threading.Thread
    stop: Stop


class TaskThreads:
    def __init__(self, wake: threading.Event) -> None:
        self._wake = wake
        self._active: dict[Key, _Running] = {}
        self._last_trouble = ("", 0.0)

    def start(self, task: Task) -> None:
        """Takes one step of the task, unless one is under way."""
        key = (task.name, task.owner)
        alike = sum(name == task.name for name, _ in list(self._active))
        if key not in self._active and (task.name == "run" or alike < _MOST_OF_ONE_KIND):
            stop = Stop()
            thread = threading.Thread(target=self._work, args=(task, stop), daemon=True)
            self._active[key] = _Running(thread, stop)
            thread.start()

    def _work(self, task: Task, stop: Stop) -> None:
        try:
            with stoppable_by(stop):
                done = task.step(stop)
            if not done:
                stop.wait(_REST_WHEN_BUSY)
        except Interrupted:
            pass
        except Problem as problem:
            self.report(problem)
            stop.wait(_REST_AFTER_TROUBLE)
        except Exception as error:
            events.crash(f"{task.name}.crashed", cause(error), chain=task.owner)
            stop.wait(5 * _REST_AFTER_TROUBLE)
        finally:
            del self._active[task.name, task.owner]
            self._wake.set()

    def report(self, problem: Problem) -> None:
        """Once a minute for trouble that lasts."""
        text, when = self._last_trouble
        if str(problem) != text or time.monotonic() - when > 60:
            self._last_trouble = (str(problem), time.monotonic())
            events.warning("service.trouble", str(problem))

    def chains_at_work(self) -> set[str]:
        return {
            owner for name, owner in list(self._active) if owner and name in ("run", "generate")
        }

    def stop_all(self, patience: float) -> None:
        """A thread that is stuck, on a hung mount or in a plugin, is left behind."""
        running = list(self._active.values())
        for it in running:
            it.stop.set()
        deadline = time.monotonic() + patience
        for it in running:
            it.thread.join(max(deadline - time.monotonic(), 0))
