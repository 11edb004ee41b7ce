"""Shares workers among jobs, and has a job done again if its worker dies.

How many cores this process may use.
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

IDLE_FOR = 20  # seconds after which a worker is let go
_HELD_UP_AFTER = 2  # seconds after which jobs no longer keep other work waiting
_MOST_DEATHS = 10  # in one job, that no call is blamed for
_GRACE_AFTER_STOP = 1
_REMEMBERED_FOR = 60


class JobSettings(NamedTuple):
    """What a job is, and what chains.yaml allows it."""

    name: str
    chain: str | None
    timeout: float | None
    workers: int  # at once
    spare: int  # more, for work that long jobs would hold up
    is_hashing: bool = False  # The job only reads large files, and so waits for no disk write.


@dataclass(eq=False)
class _Turn:
    settings: JobSettings
    began: float = field(default_factory=time.monotonic)

    def competes_with(self, other: "_Turn") -> bool:
        """Hashing keeps the cores busy and storing the disk, so the two go on side by side."""
        return not self.settings.spare or self.settings.is_hashing == other.settings.is_hashing


class Pool:
    def __init__(self, db: Database, preload: str) -> None:
        self._db, self.forkserver = db, ForkServer(preload)
        self._changed = threading.Condition()
        self._waiting: deque[_Turn] = deque()
        self._running: list[_Turn] = []
        self._idle: list[tuple[Worker, float]] = []
        self._verdicts: dict[Call, tuple[str, float]] = {}  # with when each was given
        self.stopped_at: dict[str | None, float] = {}  # by chain

    def run(self, tries: Iterator[Job], opener: Opener, settings: JobSettings, stop: Stop) -> Any:
        """A call in which a worker dies twice is blamed. Once may be the system's doing."""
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
            ended = [it for it in self._idle if at_once or time.monotonic() - it[1] > IDLE_FOR]
            self._idle = [it for it in self._idle if it not in ended]
        for worker, _ in ended:
            worker.give_notice()
        for worker, _ in ended:
            worker.dismiss()

    def close(self) -> None:
        self.release_idle(at_once=True)
        self.forkserver.close()

    def _try(self, job: Job, opener: Opener, limits: Limits, own: dict[Call, str]) -> Outcome:
        with self._changed:
            worker = self._idle.pop()[0] if self._idle else None  # the last, whose caches are warm
            # Another job may claim the item first. Later, the same path may hold a sound file.
            recent = time.monotonic() - _REMEMBERED_FOR
            self._verdicts = {call: it for call, it in self._verdicts.items() if it[1] > recent}
            verdicts = {call: text for call, (text, _) in self._verdicts.items()} | own
        try:
            worker = worker or Worker(self.forkserver, self._db)
        except OSError as error:
            raise Unavailable(f"A worker process cannot be started: {cause(error)}.") from None
        news = None if worker.site_token == opener.token else opener
        outcome = worker.do(Assignment(job, news, verdicts, events.logger.level), limits)
        worker.site_token = worker.site_token if news and outcome.error else opener.token
        with self._changed:
            self._idle.append((worker, time.monotonic()))
        return outcome

    def _condemn(self, call: Call, death: Death) -> str:
        with self._changed:
            self._verdicts[call] = death.verdict(call), time.monotonic()
        with suppress(Unavailable):
            incidents.keep_tracebacks(self._db, {call.subject: death.stack or death.verdict(call)})
        return death.verdict(call)

    def _why_end(self, settings: JobSettings, lasted: float, own_limit: float) -> str | None:
        if lasted > (limit := min(own_limit, settings.timeout or own_limit)):
            return f"it timed out after {limit:g}s"
        if _GRACE_AFTER_STOP < time.time() - self.stopped_at.get(settings.chain, 0) < lasted:
            return f"`stop` ended it after {clock.duration_text(lasted)}"
        return None

    @contextmanager
    def _turn(self, settings: JobSettings, stop: Stop) -> Iterator[None]:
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
        """In turn. But a hung plugin or a huge file must hold up only its own kind of work."""
        settings = turn.settings
        if len(self._running) >= settings.workers + settings.spare:
            return False
        rivals = list(filter(turn.competes_with, self._running))
        if len(rivals) < settings.workers:
            return turn is next(filter(turn.competes_with, self._waiting))
        return all(
            time.monotonic() - it.began > _HELD_UP_AFTER
            and (it.settings.name, it.settings.chain) != (settings.name, settings.chain)
            for it in rivals
        )


def _in_words(death: Death) -> str:
    what = f"{death.call.plugin}: {death.verdict(death.call)}" if death.call else death.how
    return f"A worker has ended, and its work is taken up again. {what.rstrip(',')}."


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def _quotas(root: Path, membership: Path) -> list[int]:
    """The limits that a container or systemd has set, on its control group and those above."""
    texts = []
    with suppress(OSError, StopIteration):
        group = next(it[4:] for it in membership.read_text().splitlines() if it.startswith("0::/"))
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError):
                texts.append((root / folder / "cpu.max").read_text())
    with suppress(OSError):  # the first version of control groups
        texts.append(
            " ".join((root / f"cpu/cpu.cfs_{it}_us").read_text() for it in ("quota", "period"))
        )
    pairs = (text.split() for text in texts)
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdecimal()]
