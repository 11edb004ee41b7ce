"""Takes the steps that are waiting, in this thread, until a command's work is done."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager

from dataprovider.acquisition.reports import status
from dataprovider.batches import Stop
from dataprovider.service import live_services, tasks
from dataprovider.service.broker_threads import BrokerThreads, linked
from dataprovider.service.second_process import WORTH_IT, SecondProcess
from dataprovider.service.site import Site
from dataprovider.service.tasks import Role, Task

# Seconds with no news from the broker after which a command ends.
_QUIET_WITH_ALL_ANSWERED, _QUIET_OF_ANOTHER_INGEST, _QUIET_OF_OUR_INGEST = 0.15, 1, 30


class Driver:
    def __init__(
        self, site: Site, link: BrokerThreads | None, second_process: SecondProcess
    ) -> None:
        self.site, self.second_process, self._link = site, second_process, link
        self._wake = threading.Event()
        site.db.wake_on_commit(self._wake)

    def finish(
        self,
        owners: Collection[str],
        stop: Stop,
        wait: float | None = None,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        """Works until the owners have nothing due, then waits for answers: `wait` at most."""
        db = self.site.db
        has_service = bool(live_services.alive(db, Role.INGEST))
        unanswered, idle_rounds = -1, 0
        last_work = last_news = time.monotonic()
        while True:
            stop.check()
            self._wake.clear()
            # Other owners are a service's business. With none, nobody else would see to them.
            due = [it for it in self._due(owners) if not has_service or it.owner in (None, *owners)]
            done = sum(self._take(task, stop) for task in due)
            on_step()
            now = time.monotonic()
            if any(task.owner is not None for task in due):
                last_work, last_news, idle_rounds = now, now, 0
            else:
                before, unanswered = (
                    unanswered,
                    sum(status.count_unanswered(db, it) for it in owners),
                )
                last_news = now if unanswered != before else last_news
                if self._link:
                    quiet = now - last_news if wait is None or not unanswered else now - last_work
                    overtime = quiet - self._patience(unanswered, wait)
                    if self._link.is_settled() and overtime >= (2 if due else 0):
                        return
                # Twice, since another worker may have moved work past us between two queries.
                elif (not due or (has_service and not unanswered)) and (
                    idle_rounds := idle_rounds + 1
                ) > 1:
                    return
            if not done and (due or self._link):
                self._wake.wait(0.02)
                stop.sleep(0.005)

    def _due(self, chains: Collection[str]) -> list[Task]:
        site = self.site
        own = (task for task in tasks.of_products(site) if task.owner in chains)
        waiting = [*own, *tasks.of_ingest(site), *tasks.of_responses(site)]
        return [task for task in waiting if task.due <= time.time()]

    def _take(self, task: Task, stop: Stop) -> int:
        stop.check()
        if (done := task.step(stop)) >= WORTH_IT and task.name != "hear":
            self.second_process.start()
        return done

    def _patience(self, unanswered: int, wait: float | None) -> float:
        if not unanswered:
            return _QUIET_WITH_ALL_ANSWERED
        if wait is not None:
            return wait
        return (
            _QUIET_OF_OUR_INGEST if self.site.config.ingest.embedded else _QUIET_OF_ANOTHER_INGEST
        )


@contextmanager
def driving(site: Site) -> Iterator[Driver]:
    second_process = SecondProcess(site)
    with ExitStack() as stack:
        stack.callback(second_process.dismiss)
        site.take_custody()
        link = stack.enter_context(linked(site, [Role.ACQUISITION, Role.INGEST]))
        yield Driver(site, link, second_process)
