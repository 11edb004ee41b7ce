"""Runs a site's jobs in the worker pool, within the limits that its configuration sets."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, TypeVar

from dataprovider.archive.evidence import Evidence, Proofs
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.workers.child import Job, Opener
from dataprovider.workers.pool import JobSettings, Pool, usable_cores

T = TypeVar("T")

# Unless `workers` is set, this many extra workers may start when long jobs hold up other work.
_SPARE = 8


class SiteWorkers:
    """Runs jobs in worker processes.

    A job is a function that takes a site and a Stop. It is sent to the worker with pickle, so it
    cannot be a lambda or a nested function.
    """

    def __init__(
        self, pool: Pool, opener: Opener, config: Config, db: Database, evidence: Evidence
    ) -> None:
        self.pool, self.opener = pool, opener
        self._config, self._db, self._evidence = config, db, evidence

    @cached_property
    def size(self) -> int:
        """Returns how many workers normally run at once, not counting the spare ones."""
        cores = usable_cores()
        return min(cores, self._config.workers or cores)

    def run(
        self,
        job: Callable[[Any, Stop], T],
        name: str,
        chain: str | None,
        stop: Stop,
        is_hashing: bool = False,
    ) -> T:
        """Runs one job in a worker, and returns its result. The chain's `timeout` applies."""
        settings = self._config.chains.get(chain or "")
        spare = self._config.workers - self.size if self._config.workers else _SPARE
        job_settings = JobSettings(
            name, chain, settings.timeout if settings else None, self.size, spare, is_hashing
        )

        def tries() -> Iterator[Job]:
            while True:
                yield partial(_sharing_proofs, job, self._evidence.proofs)
                # The pool asks for another try only after a worker has died. A crash may have
                # damaged anything, so forget which copies were proven intact.
                self._evidence.proofs = {}

        result: T
        result, proofs = self.pool.run(tries(), self.opener, job_settings, stop)
        self._evidence.note(proofs)
        self._db.announce_a_commit()
        return result

    def run_each(
        self, jobs: Iterable[Callable[[Any, Stop], T]], name: str, stop: Stop
    ) -> Iterator[T]:
        """Runs a long series of jobs, and yields their results in order.

        Only a few jobs are started ahead, so few results are in memory at a time.
        """
        rest, started = Stop(stop), deque[Future[T]]()
        with ThreadPoolExecutor(self.size) as threads:
            try:
                for job in jobs:
                    started.append(threads.submit(self.run, job, name, None, rest))
                    if len(started) > 2 * self.size:
                        yield started.popleft().result()
                while started:
                    yield started.popleft().result()
            finally:
                rest.set()

    def run_all(
        self,
        jobs: Sequence[Callable[[Any, Stop], T]],
        name: str,
        chain: str,
        stop: Stop,
        is_hashing: bool = False,
    ) -> list[T]:
        """Runs the jobs in parallel, and returns their results in order."""
        if len(jobs) == 1 or self.size == 1:
            return [self.run(job, name, chain, stop, is_hashing) for job in jobs]
        rest = Stop(stop)
        with ThreadPoolExecutor(self.size) as threads:
            try:
                return list(
                    threads.map(lambda job: self.run(job, name, chain, rest, is_hashing), jobs)
                )
            finally:
                rest.set()


def _sharing_proofs(job: Job, proofs: Proofs, site: Any, stop: Stop) -> tuple[Any, Proofs]:
    """Runs the job with the parent's proofs, and returns its result and the updated proofs.

    A proof says that a deposit's copies were intact a moment ago. Passing proofs through the parent
    spares one worker from reading the copies that another has just stored.
    """
    site.evidence.proofs = proofs
    return job(site, stop), site.evidence.proofs
