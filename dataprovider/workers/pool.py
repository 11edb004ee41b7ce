"""Shares the worker processes among jobs, and runs a job again if its worker dies.

A plugin call that is blamed for a death gets a "verdict", which makes it fail at the next try
without being made: see `calls.py`. This module also works out how many cores may be used.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dataprovider import clock, events
from dataprovider.batches import Stop
from dataprovider.calls import Call
from dataprovider.db.database import Database
from dataprovider.errors import Unavailable, cause
from dataprovider.workers import incidents
from dataprovider.workers.child import Assignment, Job, Opener
from dataprovider.workers.forkserver import ForkServer
from dataprovider.workers.supervisor import Death, Limits, Outcome, Worker

IDLE_FOR = 20  # A worker is ended after this many seconds without a job.
_HELD_UP_AFTER = 2  # A job that has run for this many seconds lets other kinds of work pass.
_MOST_DEATHS = 10  # A job is given up after this many deaths outside any plugin call.
_GRACE_AFTER_STOP = 1  # A plugin call may go on for this many seconds after `stop`.
_REMEMBERED_FOR = 60  # A verdict applies to other jobs for this many seconds.


class JobSettings(NamedTuple):
    """The name and chain of a job, and the limits that chains.yaml sets for it."""

    name: str
    chain: str | None
    timeout: float | None
    workers: int  # This many jobs normally run at once.
    spare: int  # This many more may run, for work that long jobs would otherwise hold up.
    is_hashing: bool = False  # The job only reads large files, and so waits for no disk write.


@dataclass(eq=False)
class _Turn:
    """A job's place in the queue for a worker, and then among the running jobs."""

    settings: JobSettings
    began: float = field(default_factory=time.monotonic)

    def competes_with(self, other: "_Turn") -> bool:
        """Returns whether the two jobs count against the same limit of `workers`.

        Hashing keeps the cores busy and storing keeps the disk busy, so the two run side by side if
        spare workers are allowed.
        """
        return not self.settings.spare or self.settings.is_hashing == other.settings.is_hashing


class Pool:
    def __init__(self, db: Database, preload: str) -> None:
        self._db, self.forkserver = db, ForkServer(preload)
        self._changed = threading.Condition()
        self._waiting: deque[_Turn] = deque()
        self._running: list[_Turn] = []
        self._idle: list[tuple[Worker, float]] = []
        # Each verdict is kept with the time at which it was given.
        self._verdicts: dict[Call, tuple[str, float]] = {}
        # This holds the time of each chain's last `stop`.
        self.stopped_at: dict[str | None, float] = {}

    def run(self, tries: Iterator[Job], opener: Opener, settings: JobSettings, stop: Stop) -> Any:
        """Runs a job in a worker, and returns its result or raises its error.

        `tries` gives the job anew for each try. A call is blamed once a worker has died in it
        twice, since a single death may be the system's doing. A call that we ended, as for a
        timeout, is blamed at once.
        """
        limits = Limits(settings.chain, stop, partial(self._why_end, settings))
        suspects: set[Call] = set()
        own: dict[Call, str] = {}
        unexplained = 0
        with self._turn(settings, stop):
            while True:
                stop.check()
                try:
                    outcome = self._try(next(tries), opener, limits, own)
                    break
                except Death as death:
                    if (call := death.call) and (death.is_sure or call in suspects):
                        own[call] = self._condemn(call, death)
                    elif call:
                        suspects.add(call)
                    elif (unexplained := unexplained + 1) >= _MOST_DEATHS:
                        raise Unavailable(
                            f"Workers keep dying at the step {settings.name}: {death.how}"
                        ) from None
                    events.warning("worker.died", _in_words(death), chain=settings.chain)
        with self._changed:
            for call in outcome.notes.applied:
                self._verdicts.pop(call, None)
        if outcome.notes.tracebacks:
            incidents.keep_tracebacks(self._db, outcome.notes.tracebacks)
        if outcome.error:
            raise outcome.error
        return outcome.result

    def release_idle(self, at_once: bool = False) -> None:
        with self._changed:
            ended = [
                idle for idle in self._idle if at_once or time.monotonic() - idle[1] > IDLE_FOR
            ]
            self._idle = [idle for idle in self._idle if idle not in ended]
        for worker, _ in ended:
            worker.give_notice()
        for worker, _ in ended:
            worker.dismiss()

    def close(self) -> None:
        self.release_idle(at_once=True)
        self.forkserver.close()

    def _try(self, job: Job, opener: Opener, limits: Limits, own: dict[Call, str]) -> Outcome:
        """Runs the job once, or raises Death. `own` holds the verdicts from its earlier tries."""
        with self._changed:
            # Take the worker that was used last, since its caches are warm.
            worker = self._idle.pop()[0] if self._idle else None
            # Every job gets the recent verdicts, since another job may claim the same item first.
            # They expire because the same path may later hold a sound file.
            recent = time.monotonic() - _REMEMBERED_FOR
            self._verdicts = {
                call: verdict for call, verdict in self._verdicts.items() if verdict[1] > recent
            }
            verdicts = {call: text for call, (text, _) in self._verdicts.items()} | own
        try:
            worker = worker or Worker(self.forkserver, self._db)
        except OSError as error:
            raise Unavailable(f"A worker process cannot be started: {cause(error)}.") from None
        news = None if worker.site_token == opener.token else opener
        outcome = worker.do(Assignment(job, news, verdicts, events.logger.level), limits)
        # After an error, nobody knows which site the worker has open, so an opener is sent again.
        worker.site_token = None if news and outcome.error else opener.token
        with self._changed:
            self._idle.append((worker, time.monotonic()))
        return outcome

    def _condemn(self, call: Call, death: Death) -> str:
        """Records a verdict on the call, and the stack trace of the death. Returns the verdict."""
        with self._changed:
            self._verdicts[call] = death.verdict(call), time.monotonic()
        with suppress(Unavailable):
            incidents.keep_tracebacks(self._db, {call.subject: death.stack or death.verdict(call)})
        return death.verdict(call)

    def _why_end(self, settings: JobSettings, lasted: float, own_limit: float) -> str | None:
        """Returns why a call that has lasted so many seconds must end, or None if it may go on."""
        if lasted > (limit := min(own_limit, settings.timeout or own_limit)):
            return f"it timed out after {limit:g}s"
        if _GRACE_AFTER_STOP < time.time() - self.stopped_at.get(settings.chain, 0) < lasted:
            return f"`stop` ended it after {clock.duration_text(lasted)}"
        return None

    @contextmanager
    def _turn(self, settings: JobSettings, stop: Stop) -> Iterator[None]:
        """Waits until the job may begin, and counts it as running until the block ends."""
        turn = _Turn(settings)
        with self._changed:
            self._waiting.append(turn)
            try:
                while not self._may_begin(turn):
                    self._changed.wait(0.1)
                    stop.check()
            finally:
                self._waiting.remove(turn)
                self._changed.notify_all()
            turn.began = time.monotonic()
            self._running.append(turn)
        try:
            yield
        finally:
            with self._changed:
                self._running.remove(turn)
                self._changed.notify_all()

    def _may_begin(self, turn: _Turn) -> bool:
        """Returns whether a waiting job may begin. Jobs normally begin in order of arrival.

        A hung plugin or a huge file must hold up only its own kind of work. So a job may use a
        spare worker if all its running rivals are slow, and are of another step or chain.
        """
        settings = turn.settings
        if len(self._running) >= settings.workers + settings.spare:
            return False
        rivals = list(filter(turn.competes_with, self._running))
        if len(rivals) < settings.workers:
            return turn is next(filter(turn.competes_with, self._waiting))
        return all(
            time.monotonic() - rival.began > _HELD_UP_AFTER
            and (rival.settings.name, rival.settings.chain) != (settings.name, settings.chain)
            for rival in rivals
        )


def _in_words(death: Death) -> str:
    what = f"{death.call.plugin}: {death.verdict(death.call)}" if death.call else death.how
    return f"A worker has ended, and its work is taken up again. {what.rstrip(',')}."


def usable_cores() -> int:
    """Returns how many cores this process may use, given its CPU affinity and its quotas."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def _quotas(root: Path, membership: Path) -> list[int]:
    """Returns the CPU limits, in cores, of the process's cgroup and of the cgroups above it.

    A container or systemd sets such limits.
    """
    texts = []
    with suppress(OSError, StopIteration):
        group = next(
            line[4:] for line in membership.read_text().splitlines() if line.startswith("0::/")
        )
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError):
                texts.append((root / folder / "cpu.max").read_text())
    with suppress(OSError):  # Version 1 of cgroups has the two numbers in separate files.
        texts.append(
            " ".join((root / f"cpu/cpu.cfs_{part}_us").read_text() for part in ("quota", "period"))
        )
    pairs = (text.split() for text in texts)
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdecimal()]
