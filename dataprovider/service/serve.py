"""The service's main loop, which gives each due task a thread and reloads the configuration."""

import itertools
import threading
import time
from collections.abc import Collection
from contextlib import suppress

from dataprovider import events
from dataprovider.acquisition import control, stopping
from dataprovider.config import loading
from dataprovider.config.settings import Config
from dataprovider.errors import BadInput, Problem, Replaced, cause
from dataprovider.service import callers, config_changes, registry, tasks
from dataprovider.service.broker import BrokerThreads, linked
from dataprovider.service.health import Reviews
from dataprovider.service.registry import Role
from dataprovider.service.site import Site
from dataprovider.service.task_threads import WORTH_SHARING, TaskThreads
from dataprovider.service.triggers import Triggers

# The loop polls for work from other processes, less often once the site has been quiet for a while.
# A commit by this process wakes it at once. All these times are in seconds.
_POLL, _POLL_WHEN_QUIET, _QUIET_AFTER = 0.5, 2.0, 5.0
_REST_WHEN_BUSY, _REST_AFTER_TROUBLE = 0.2, 2.0
_LEAST_REST = 0.005  # This keeps a stream of commits from making the loop spin.
_NEEDS_A_RESTART = ("tenant", "state_dir", "database", "broker")


def _warn(action: str, text: str) -> None:
    """Logs a warning on one line, although a problem may list its faults on several."""
    events.warning(action, " ".join(text.splitlines()))


def require_secrets(config: Config, roles: Collection[Role]) -> None:
    """Raises BadInput if the service would run an active chain whose secrets are missing.

    Such a service must neither start nor reload.
    """
    if Role.ACQUISITION in roles:
        missing = config.reading.missing_secrets
        if faults := [
            fault for name in missing if config.chain(name).active for fault in missing[name]
        ]:
            raise BadInput("\n".join(faults))


class Service:
    def __init__(self, site: Site, roles: Collection[Role]) -> None:
        self.site, self.roles = site, roles
        self.config_error: str | None = None
        self._should_end = self._should_reload = False
        self._last_work = time.monotonic()
        self._wake = threading.Event()
        self._threads = TaskThreads(self._wake, self._on_failure, _REST_WHEN_BUSY)
        self._last_trouble, self._reviews = ("", 0.0), Reviews()
        self._loaded = self._stamp()
        site.db.wake_on_commit(self._wake)

    def end(self) -> None:
        self._should_end = True
        self._wake_from_a_signal()

    def reload(self) -> None:
        self._should_reload = True
        self._wake_from_a_signal()

    def _wake_from_a_signal(self) -> None:
        # A signal handler runs in the main thread, which may be holding the event's lock. Setting
        # the event from there could deadlock.
        threading.Thread(target=self._wake.set, daemon=True).start()

    def run(self) -> None:
        """Serves until `end` is called.

        Raises Replaced if the database file is removed or replaced, because only a new process can
        open the new database safely.
        """
        announcement = registry.Announcement(self.site.db, self.roles)
        announcement.start()
        triggers = Triggers(self._wake) if Role.ACQUISITION in self.roles else None
        with linked(self.site, self.roles) as link:
            if link:
                link.wait_for_first_attempt()
            if triggers:
                triggers.follow(self.site)
            announcement.announced.wait(5)
            for fault in self.site.config.reading.plugin_faults:
                events.warning("plugin.broken", f"Chains that use it do not run. {fault}")
            self._log_warnings()
            events.info("service.started", f"Serving as {', '.join(self.roles)}.")
            while not self._should_end:
                self._wake.clear()
                try:
                    self.site.db.require_in_place()
                    self._reload_if_changed(triggers)
                    pause = self._dispatch(triggers, link)
                except Replaced as problem:
                    self._report(problem)
                    self._threads.stop_all(patience=1.5)
                    raise
                except Problem as problem:
                    self._report(problem)
                    pause = _POLL_WHEN_QUIET
                self.site.workers.pool.release_idle()
                resting_until = time.monotonic() + _LEAST_REST
                self._wake.wait(pause)
                time.sleep(max(resting_until - time.monotonic(), 0))
            if triggers:
                triggers.end()
            at_work = {task.owner or "" for task in self._threads.tasks if task.is_part_of_a_run}
            self._threads.stop_all(patience=1.5)
            announcement.end()
            with suppress(Problem):
                self._hand_over(at_work)
        events.info("service.stopped", "Stopped.")

    def _dispatch(self, triggers: Triggers | None, link: BrokerThreads | None) -> float:
        """Starts the tasks that are due. Returns how many seconds to wait before looking again."""
        site, sources = self.site, []
        self._heed_stops()
        if triggers or Role.INGEST in self.roles:
            site.ownership.require_current()
        # The tasks that a new file waits for come first, since each source takes a few queries.
        if triggers:
            sources.append(triggers.tasks(site))
        if Role.INGEST in self.roles:
            sources.append(tasks.of_ingest(site))
        if triggers:
            sources.append(tasks.of_products(site, link, Role.INGEST in self.roles))
            sources.append(tasks.of_reviews(site, self._reviews))
        if triggers or Role.INGEST in self.roles:
            sources.append(tasks.of_notices(site))
        if Role.INGEST in self.roles:
            sources += [tasks.of_chores(site), tasks.of_audits(site)]
        # A chains.yaml that was refused may have been meant to take a rule away.
        if Role.INGEST in self.roles and not self.config_error:
            sources.append(tasks.of_retention(site))
        if triggers or (Role.INGEST in self.roles and not site.config.broker):
            sources.append(tasks.of_responses(site))
        sources.append(tasks.of_activity(site))
        pause = _POLL_WHEN_QUIET if time.monotonic() - self._last_work > _QUIET_AFTER else _POLL
        for task in itertools.chain(*sources):
            if (remaining := task.due - time.time()) <= 0:
                self._threads.start(task, site)
                self._last_work = self._last_work if task.is_routine else time.monotonic()
                pause = min(pause, WORTH_SHARING if task.is_shared else pause)
            else:
                pause = min(pause, remaining)
        return pause

    def _heed_stops(self) -> None:
        """Applies each `stop` command to the tasks that are under way for its chain.

        A run notices the stop by itself. SIP generation is interrupted, and its products wait. The
        pool ends the chain's other plugin calls, which then count as failed.
        """
        if not self._threads.tasks:
            return
        for name, state in control.states(self.site.db).items():
            if state.stopped_at:
                self._threads.stop_chain(name, state.stopped_at)
                self.site.workers.pool.stopped_at[name] = state.stopped_at

    def _on_failure(self, task: tasks.Task, error: Exception) -> float:
        """Logs a task's error, and returns for how many seconds the task is to rest."""
        if isinstance(error, Problem):
            self._report(error)
            return _REST_AFTER_TROUBLE
        events.crash(f"{task.name}.crashed", cause(error), chain=task.owner)
        return 5 * _REST_AFTER_TROUBLE

    def _report(self, problem: Problem) -> None:
        """Logs the problem, but only once a minute while the same problem lasts."""
        text, when = self._last_trouble
        if str(problem) != text or time.monotonic() - when > 60:
            self._last_trouble = (str(problem), time.monotonic())
            _warn("service.trouble", str(problem))

    def _hand_over(self, at_work: set[str]) -> None:
        """Asks another service to finish the chains that this one was working on.

        If there is no other, the chains are marked as stopped. A chain with a schedule then runs
        again when a service next starts.
        """
        db = self.site.db
        is_last = not registry.alive(db, Role.ACQUISITION)
        for name in at_work:
            if is_last:
                stopping.stop(db, name)
            chain = self.site.config.chains.get(name)
            if not is_last or (chain and chain.schedule):
                control.request(db, name, control.Order.TICK)

    def _log_warnings(self) -> None:
        for warning in self.site.config.reading.warnings:
            events.warning("config.ambiguous", warning)
        if Role.WEB in self.roles:
            with suppress(Problem):
                for warning in callers.warnings(self.site.db, self.site.config):
                    events.warning("config.access", warning)

    def _stamp(self) -> tuple[int, int] | None:
        """Returns a value that changes with the configuration file, or None if `stat` fails."""
        with suppress(OSError):
            status = self.site.path.stat()
            return status.st_ino, status.st_ctime_ns
        return None

    def _reload_if_changed(self, triggers: Triggers | None) -> None:
        if not self._should_reload:
            if self._stamp() == self._loaded:
                return
            before = self._stamp()
            time.sleep(0.2)  # An editor may be half-way through saving the file.
            if self._stamp() != before:
                return
        stamp = self._stamp()
        try:
            self.site = self._reloaded()
        except BadInput as problem:
            self.config_error = str(problem)
            _warn("config.refused", f"The old configuration stays in use. {problem}")
        else:
            self.config_error = None
            if triggers:
                triggers.follow(self.site)
            self._log_warnings()
            events.info("config.reloaded", f"Reloaded {self.site.path}.")
        self._loaded, self._should_reload = stamp, False

    def _reloaded(self) -> Site:
        """Returns a site with the new configuration. Raises BadInput if it cannot be used."""
        old, new = self.site.config, loading.load(self.site.path)
        changed = [key for key in _NEEDS_A_RESTART if getattr(old, key) != getattr(new, key)]
        if old.ingest.embedded != new.ingest.embedded:
            changed.append("ingest.embedded")
        if changed:
            raise BadInput(f"A change of {', '.join(changed)} needs a restart.")
        if len(new.reading.plugin_faults) > len(old.reading.plugin_faults):
            raise BadInput("\n".join(new.reading.plugin_faults))
        require_secrets(new, self.roles)
        control.register(self.site.db, new.chains)
        config_changes.note(self.site.db, new)
        return Site(self.site.path, new, self.site.db, self.site.workers.pool)
