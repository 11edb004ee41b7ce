"""Runs the waiting tasks for a one-off command, until the command's work is done.

A small amount of work is done in the calling thread, which is quickest. A large amount goes to the
worker processes, and so does every task that runs code which we do not control.

An "owner" is the chain, or the session owner of a request, that a task works for.
"""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from dataprovider.acquisition.reports import status
from dataprovider.archive import write_back
from dataprovider.batches import Stop
from dataprovider.errors import Unavailable
from dataprovider.service import health, registry, tasks
from dataprovider.service.broker import BrokerThreads, linked
from dataprovider.service.registry import Role
from dataprovider.service.site import Site
from dataprovider.service.task_threads import WORTH_SHARING, TaskThreads
from dataprovider.service.tasks import Task, Where

MUCH = 500  # From this many products on, work is given to the worker processes.

# A command ends after this many seconds with no news from the broker.
_QUIET_WITH_ALL_ANSWERED, _QUIET_OF_ANOTHER_INGEST, _QUIET_OF_OUR_INGEST = 0.15, 1, 30


class Driver:
    def __init__(self, site: Site, link: BrokerThreads | None) -> None:
        self.site, self._link = site, link
        self._wake = threading.Event()
        self._threads = TaskThreads(self._wake, self._note_failure, rest=0.05)
        self._failure: Exception | None = None
        self._is_much, self._began = False, time.time()
        self._next_look_at_chores = 0.0
        site.db.wake_on_commit(self._wake)

    def alongside(
        self, chains: Callable[[], Collection[str]], stop: Stop
    ) -> AbstractContextManager[Callable[[], None]]:
        """Gives a function that starts to run tasks in the background, for use during a scan.

        The tasks are those of the ingest, and those of the chains that `chains` returns, such as
        generating their SIPs. No further task is started once the block ends.
        """
        return self._in_the_background(
            lambda: [task for task in self._due(chains()) if task.runs_during_a_scan], stop
        )

    @contextmanager
    def following(
        self, find: Callable[[], Iterable[Task]], stop: Stop
    ) -> Iterator[Callable[[], None]]:
        """Yields a function that starts to run the tasks of `find` in the background.

        If that function was called, the block ends only when none of those tasks is due.
        """

        def due() -> list[Task]:
            return [task for task in find() if task.due <= time.time() and not task.is_a_retry]

        with self._in_the_background(due, stop) as begin:
            yield begin
            while self._is_much and not self._failure and (self._threads.tasks or due()):
                stop.sleep(0.02)
        self._raise_failure()

    @contextmanager
    def _in_the_background(
        self, due: Callable[[], list[Task]], stop: Stop
    ) -> Iterator[Callable[[], None]]:
        def keep_going() -> None:
            try:
                while not ending.is_set() and not self._failure:
                    self._wake.clear()
                    for task in due():
                        self._threads.start(task, self.site, stop)
                    self._wake.wait(WORTH_SHARING)
                    ending.wait(0.005)
            except Exception as error:
                self._failure = error

        def begin() -> None:
            if not thread.ident:
                self._is_much = True
                thread.start()

        ending, thread = threading.Event(), threading.Thread(target=keep_going, daemon=True)
        with self._ending_threads_on_failure():
            try:
                yield begin
            finally:
                ending.set()
                self._wake.set()
                if thread.ident:
                    thread.join()

    def catch_up(self, stop: Stop) -> None:
        """Handles the responses waiting at the broker, so that no answered request is resent."""
        while self._link and not self._link.has_received_all():
            stop.sleep(0.02)
        self.hear_waiting_answers(stop)

    def hear_waiting_answers(self, stop: Stop) -> None:
        """Handles the responses that are in the database already."""
        while any(task.job(self.site, stop) for task in tasks.of_responses(self.site)):
            stop.check()

    def finish(
        self,
        owners: Collection[str],
        stop: Stop,
        wait: float | None = None,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        """Works until the owners have nothing due, then waits for answers from the broker.

        `wait` is the longest time to wait for them, in seconds. With None, the wait ends once the
        broker has been quiet for a while.
        """
        with self._ending_threads_on_failure():
            self._work(owners, stop, wait, on_step)
            while self._threads.tasks:
                stop.sleep(0.005)
            self._raise_failure()

    def _work(
        self, owners: Collection[str], stop: Stop, wait: float | None, on_step: Callable[[], None]
    ) -> None:
        db = self.site.db
        has_service = bool(registry.alive(db, Role.INGEST))
        unanswered, idle_rounds, has_published = -1, 0, False
        last_work = last_news = time.monotonic()
        while True:
            stop.check()
            self._wake.clear()
            # Read this before looking for due tasks. Otherwise a task could end in between, and the
            # work that it leaves behind would be missed.
            under_way = self._threads.tasks
            self._raise_failure()
            # Leave other owners' tasks to a service. If none is running, do them here, since no
            # other process would.
            due = [
                task
                for task in self._due(owners)
                if not has_service or task.owner in (None, *owners)
            ]
            done = sum(self._take(task, stop) for task in due)
            due += under_way
            on_step()
            now = time.monotonic()
            if any(task.owner is not None for task in due):
                last_work, last_news, idle_rounds = now, now, 0
            else:
                before = unanswered
                unanswered = sum(status.count_unanswered(db, owner) for owner in owners)
                last_news = now if unanswered != before else last_news
                if self._link:
                    is_drained = self._link.is_drained()
                    # The quiet time starts only when everything is published, because a message of
                    # ours may come back to us, as a DELETED response does.
                    if not has_published:
                        last_news, has_published = time.monotonic(), is_drained
                    quiet = now - last_news if wait is None or not unanswered else now - last_work
                    overtime = quiet - self._patience(unanswered, wait)
                    if is_drained and overtime >= (2 if due else 0):
                        return
                # Require two idle rounds, because another worker may have moved work from one state
                # to the next between two of our queries.
                elif (not due or (has_service and not unanswered)) and (
                    idle_rounds := idle_rounds + 1
                ) > 1:
                    return
            if not done and (due or self._link):
                self._wake.wait(WORTH_SHARING / 2 if self._threads.tasks else 0.02)
                stop.sleep(0.005)

    def _due(self, chains: Collection[str]) -> list[Task]:
        site = self.site
        own = (
            task
            for task in tasks.of_products(site, self._link, may_ingest=True)
            if task.owner in chains
        )
        waiting = [*own, *tasks.of_ingest(site), *tasks.of_responses(site)]
        if not self._threads.tasks or time.monotonic() > self._next_look_at_chores:
            self._next_look_at_chores = time.monotonic() + 1
            waiting += tasks.of_chores(site)
        now = time.time()
        # A command does not retry a failure that happened while it was running.
        return [task for task in waiting if task.due <= (self._began if task.is_a_retry else now)]

    def _take(self, task: Task, stop: Stop) -> int:
        """Does one batch here and returns its size, or gives the task a thread and returns 0."""
        stop.check()
        if self._is_much or self._threads.tasks or task.where == Where.IN_A_WORKER:
            self._threads.start(task, self.site, stop)
            return 0
        self._is_much = (done := task.job(self.site, stop)) >= MUCH
        return done

    def _note_failure(self, task: Task, error: Exception) -> float:
        """Keeps the first error for the command to raise. Returns 0, so the task does not rest."""
        self._failure = self._failure or error
        return 0

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    @contextmanager
    def _ending_threads_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._threads.stop_all(patience=2)
            self._failure = None
            raise

    def _patience(self, unanswered: int, wait: float | None) -> float:
        """Returns for how many seconds the broker must be quiet before the command ends."""
        if not unanswered:
            return _QUIET_WITH_ALL_ANSWERED
        if wait is not None:
            return wait
        return (
            _QUIET_OF_OUR_INGEST if self.site.config.ingest.embedded else _QUIET_OF_ANOTHER_INGEST
        )


@contextmanager
def driving(site: Site) -> Iterator[Driver]:
    """Prepares the site for a command that writes, and yields its Driver.

    Afterwards it reviews the chains' health and sends notices, unless the command was interrupted.
    """
    site.start_workers()
    site.take_ownership()
    write_back.WRITES_DUE.make_all_due(site.db)  # A storage that failed may be back.
    with linked(site, [Role.ACQUISITION, Role.INGEST]) as link:
        try:
            yield Driver(site, link)
        except Exception:
            # The command is ending with an exit status. An interruption is not an Exception.
            with suppress(Unavailable):
                health.wind_up(site, Stop())
            raise
        with suppress(Unavailable):  # The notices then wait for the next run.
            health.wind_up(site, Stop())
