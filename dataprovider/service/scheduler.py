"""Schedules, on APScheduler. A tick asks for a run, and the database lets it ask only once."""

import logging
import time
from datetime import UTC, datetime

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from dataprovider import events
from dataprovider.acquisition import control
from dataprovider.config.schedule import Interval, Schedule
from dataprovider.errors import Unavailable
from dataprovider.service.site import Site

logging.getLogger("apscheduler").setLevel(logging.ERROR)


class _Trigger(BaseTrigger):  # type: ignore[misc]
    """APScheduler's own cron misreads weekdays, and skips a day after a clock change."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        # A little late, so that rounding never has a job wake just before its tick.
        return datetime.fromtimestamp(self._schedule.after(now.timestamp()) + 0.002, UTC)


class Scheduler:
    def __init__(self) -> None:
        every_tick_counts = {"misfire_grace_time": None, "coalesce": True}
        self._jobs = BackgroundScheduler(timezone=UTC, job_defaults=every_tick_counts)
        self._jobs.start()
        self._clock_offset = 0.0
        self._has_missed_a_tick = False

    def follow(self, site: Site) -> None:
        """Takes up a configuration's schedules, and catches up on ticks that were missed."""
        self._jobs.remove_all_jobs()
        self._clock_offset, self._has_missed_a_tick = time.time() - time.monotonic(), False
        for name, chain in site.config.chains.items():
            if chain.active and chain.schedule:
                arguments = (site, name, chain.schedule)
                self._jobs.add_job(self._tick, _Trigger(chain.schedule), arguments)
                self._tick(*arguments)

    def keep_up(self, site: Site) -> None:
        """Starts afresh if the clock has been set, or the database was away for a tick."""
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
