"""Decides when a service runs a chain, and whether the run is a full scan, a look or a restart.

A "look" examines only the files that are due and the "hints", which are the paths that file events
have named. A restart retries the chain's failures.

Schedules run on APScheduler. A "tick" is a moment at which a schedule fires. Each tick asks for a
run through the database, which accepts it only once however many services there are.
"""

import logging
import threading
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from dataprovider import events
from dataprovider.acquisition import control, renamed_chains, starts
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.control import ChainState, Order
from dataprovider.acquisition.run import Run, begin
from dataprovider.acquisition.submission import backlog
from dataprovider.batches import Stop
from dataprovider.config.schedule import Interval, Schedule
from dataprovider.errors import Unavailable
from dataprovider.service.site import Site
from dataprovider.service.tasks import Task, Where
from dataprovider.service.watch import Watcher

logging.getLogger("apscheduler").setLevel(logging.ERROR)

_TOGETHER = 0.05  # Files that fall due within this many seconds are taken in one look.


class _Trigger(BaseTrigger):  # type: ignore[misc]
    """Makes APScheduler follow one of our schedules.

    Its own cron trigger misreads weekdays, and skips a day after a clock change.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        # Fire a little late, so that rounding never wakes a job just before its tick.
        return datetime.fromtimestamp(self._schedule.after(now.timestamp()) + 0.002, UTC)


class Scheduler:
    def __init__(self) -> None:
        every_tick_counts = {"misfire_grace_time": None, "coalesce": True}
        self._jobs = BackgroundScheduler(timezone=UTC, job_defaults=every_tick_counts)
        self._jobs.start()
        self._clock_offset = 0.0
        self._has_missed_a_tick = False

    def follow(self, site: Site) -> None:
        """Switches to the site's schedules, and catches up on ticks that were missed."""
        self._jobs.remove_all_jobs()
        self._clock_offset, self._has_missed_a_tick = time.time() - time.monotonic(), False
        for name, chain in site.config.chains.items():
            if chain.active and chain.schedule:
                arguments = (site, name, chain.schedule)
                self._jobs.add_job(self._tick, _Trigger(chain.schedule), arguments)
                self._tick(*arguments)

    def keep_up(self, site: Site) -> None:
        """Sets the schedules up again if the clock has jumped, or an outage cost a tick."""
        if self._has_missed_a_tick or abs(time.time() - time.monotonic() - self._clock_offset) > 5:
            self.follow(site)

    def _tick(self, site: Site, name: str, schedule: Schedule) -> None:
        try:
            control.tick(site.db, name, schedule, time.time(), first=isinstance(schedule, Interval))
        except Unavailable as outage:
            self._has_missed_a_tick = True
            events.warning("tick.postponed", str(outage), chain=name)

    def end(self) -> None:
        self._jobs.shutdown(wait=False)


class Triggers:
    def __init__(self, wake: threading.Event) -> None:
        self._wake = wake
        self._scheduler = Scheduler()
        self._watchers: dict[str, Watcher] = {}
        self._rescan_at: dict[str, float] = {}

    def follow(self, site: Site) -> None:
        """Switches to the folders and schedules of the site, at a start or after a reload."""
        site.follow_renamed_chains()
        self._end_watchers()
        self._watchers = {
            name: Watcher(name, chain.roots, site.config.own_folders, self._wake)
            for name, chain in site.config.chains.items()
            if chain.watch and chain.active and chain.roots
        }
        self._scheduler.follow(site)

    def tasks(self, site: Site) -> Iterator[Task]:
        states, files_due = control.states(site.db), backlog.next_files_due(site.db)
        self._scheduler.keep_up(site)
        for name in site.config.chains:
            is_running = control.is_running(site.db, states[name])
            if (due := self._due(site, states[name], files_due.get(name), is_running)) is not None:
                yield Task(
                    "run",
                    name,
                    partial(self._run, name),
                    due,
                    Where.HERE,
                    has_a_thread_limit=False,
                    is_part_of_a_run=True,
                )

    def _due(
        self, site: Site, state: ChainState, file_due: float | None, is_running: bool
    ) -> float | None:
        """Returns when the chain should next run: 0 for at once, or None if nothing is waiting."""
        if site.config.chain(state.name).fault:
            return None
        if state.requested:
            return 0
        if state.paused or not site.config.chain(state.name).active:
            return None
        watcher = self._watchers.get(state.name)
        if watcher and (watcher.wants_scan() or watcher.has_hints()):
            return 0
        if state.stopped:
            return None
        if state.scanning and not is_running:
            return 0  # The process that was running the chain has died.
        moments = [
            moment for moment in (file_due, self._rescan_at.get(state.name)) if moment is not None
        ]
        return min(moments) + _TOGETHER if moments else None

    def _run(self, name: str, site: Site, stop: Stop) -> int:
        """Runs the chain and returns 1. Returns 0 if it is locked, or turns out not to be due."""
        with site.db.try_lock(control.lock_name(name)) as lock:
            if lock is None:
                return 0
            # Check again under the lock, since another process may have run the chain meanwhile.
            state = control.states(site.db)[name]
            due = self._due(
                site, state, backlog.next_files_due(site.db).get(name), is_running=False
            )
            if due is None or due > time.time():
                return 0
            session = state.requested_session if state.requested == Order.RUN else None
            with begin(site, name, lock, stop, session) as run:
                self._take_steps(run, state)
        if run.tally.scanned or run.tally.acquired:
            text = f"{run.tally.scanned} new or changed, {run.tally.acquired} acquired"
            events.info("run.done", text, chain=name, session=run.session)
        stop.wait(_TOGETHER)  # This lets a burst of file events gather for the next run.
        return 1

    def _take_steps(self, run: Run, state: ChainState) -> None:
        renamed_chains.take_over(run.site, run.name)
        if state.requested:
            with run.changing_state() as now:
                if now.requested == state.requested:
                    now.requested = None
        if state.requested == Order.RESTART:
            starts.restart_errors(
                run, Scope.from_text(state.requested_session, state.requested_scope)
            )
            return
        watcher = self._watchers.get(run.name)
        is_unfinished = state.scanning or state.stopped
        is_awaited = self._rescan_at.get(run.name, float("inf")) <= time.time()
        is_full = bool(
            state.requested or is_unfinished or is_awaited or (watcher and watcher.wants_scan())
        )
        hints = watcher.take_hints(is_full) if watcher else set()
        if is_full:
            self._rescan_at.pop(run.name, None)
            # A watched chain does not wait for files to settle, as that would hold up its hints.
            starts.scan(run, wait=watcher is None)
        else:
            starts.look(run, hints)
        if run.rescan_at:
            self._rescan_at[run.name] = run.rescan_at

    def _end_watchers(self) -> None:
        for watcher in self._watchers.values():
            watcher.end()

    def end(self) -> None:
        self._scheduler.end()
        self._end_watchers()
