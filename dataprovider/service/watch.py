"""Watches a chain's folders for file events, with watchdog.

An event gives only a "hint": a path that is worth looking at. A scan decides what has really
changed, and full scans still run from time to time.
"""

import logging
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from watchdog import events as kinds
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from dataprovider import events
from dataprovider.names import is_within

# These are the seconds between full scans. The second applies while a folder cannot be watched.
SCAN_EVERY = 300
SCAN_EVERY_UNWATCHED = 10
_MOST_HINTS = 20_000  # With more hints than this, one full scan is cheaper.

# Every watch uses this filter, because two filters on one folder overwrite each other. It leaves
# out the events for opening and reading, since our own reads would cause them.
_FILTER: list[type[kinds.FileSystemEvent]] = [
    kinds.FileCreatedEvent,
    kinds.FileModifiedEvent,
    kinds.FileClosedEvent,  # This is sent only for a file that was open for writing.
    kinds.FileAttribEvent,
    kinds.FileMovedEvent,
    kinds.FileDeletedEvent,
    kinds.DirCreatedEvent,
    kinds.DirMovedEvent,
    kinds.DirDeletedEvent,
    kinds.EventsLostEvent,
]


class Watcher(kinds.FileSystemEventHandler):
    """Watches one chain's folders. It has its own thread, since a hung mount would block it."""

    def __init__(
        self, chain: str, roots: list[Path], own_folders: list[Path], wake: threading.Event
    ) -> None:
        self._chain, self._wake = chain, wake
        self._roots = [str(root) for root in roots]
        self._own_folders = [str(folder) for folder in own_folders]
        self._guard = threading.Lock()
        self._hints: set[str] = set()
        self._last_scan = time.monotonic()
        self._needs_scan = False
        self._watched: dict[str, tuple[BaseObserver, tuple[int, int]]] = {}
        self._real_paths: dict[str, str] = {}
        self._trouble: dict[str, str] = {}
        self._retry_at: dict[str, float] = {}
        self._ending = threading.Event()
        threading.Thread(target=self._keep_watching, daemon=True).start()

    def wants_scan(self) -> bool:
        interval = SCAN_EVERY_UNWATCHED if self._trouble else SCAN_EVERY
        return self._needs_scan or time.monotonic() - self._last_scan > interval

    def has_hints(self) -> bool:
        return bool(self._hints)

    def take_hints(self, for_scan: bool) -> set[str]:
        """Returns the hints and forgets them. `for_scan` says that a full scan is starting."""
        with self._guard:
            hints, self._hints = self._hints, set()
            if for_scan:
                self._needs_scan, self._last_scan = False, time.monotonic()
        return hints

    def ask_for_scan(self) -> None:
        self._needs_scan = True
        self._wake.set()

    def as_configured(self, real_path: str) -> list[str]:
        """Returns the real path as the chain spells it, once for each scan path that holds it.

        watchdog does not follow links, so it is given real paths, and its events name those.
        """
        pairs = list(self._real_paths.items())
        return [root + real_path[len(real) :] for root, real in pairs if is_within(real_path, real)]

    def dispatch(self, event: kinds.FileSystemEvent) -> None:
        # The old path of a move counts too, because the file may have left a product.
        for real_path in (event.src_path, event.dest_path):
            for path in self.as_configured(os.fsdecode(real_path)):
                self._hint(path, event)

    def _hint(self, path: str, event: kinds.FileSystemEvent) -> None:
        if any(is_within(path, folder) for folder in self._own_folders):
            return
        with self._guard:
            if path in self._roots and isinstance(event, kinds.DirDeletedEvent):
                # Force a new watch, because a new folder may be given the same inode.
                self._retry_at[path] = 0
            if isinstance(event, kinds.EventsLostEvent) or len(self._hints) >= _MOST_HINTS:
                self._hints.clear()
                self.ask_for_scan()
            elif not self._needs_scan:
                self._hints.add(path)
                self._wake.set()

    def _keep_watching(self) -> None:
        limit = _LimitListener(self)
        logging.getLogger("watchdog").addHandler(limit)
        while not self._ending.is_set():
            if [root for root in self._roots if self._renew(root)]:
                # Scan after the watch is set, so that no file arrives unseen between the two.
                self.ask_for_scan()
            self._ending.wait(1)
        logging.getLogger("watchdog").removeHandler(limit)
        for root in self._roots:
            self._unwatch(root)

    def _renew(self, root: str) -> bool:
        """Watches the folder afresh if it is unwatched or was replaced.

        Returns whether a full scan is needed, as it is after a new watch or a new failure.
        """
        try:
            status = os.stat(root)
        except OSError as error:
            self._unwatch(root)
            return self.note_trouble(root, error.strerror or "", retry_in=0)
        identity = (status.st_dev, status.st_ino)
        if root in self._retry_at:
            if time.monotonic() < self._retry_at[root]:
                return False
        elif root in self._watched and self._watched[root][1] == identity:
            return False
        self._unwatch(root)
        had_trouble = self._trouble.get(root)
        self._retry_at.pop(root, None)
        observer, self._real_paths[root] = Observer(), os.path.realpath(root)
        self._watched[root] = (observer, identity)
        try:
            observer.start()
            observer.schedule(self, self._real_paths[root], recursive=True, event_filter=_FILTER)
        except OSError as error:
            self._unwatch(root)
            return self.note_trouble(root, error.strerror or "")
        if had_trouble and root not in self._retry_at:
            del self._trouble[root]
            events.info("watch.back", f"{root} is watched again.", chain=self._chain)
        return True

    def note_trouble(self, path: str, reason: str, retry_in: float = SCAN_EVERY) -> bool:
        """Records that a path cannot be watched. Returns True, and logs it, if that is new."""
        is_news = False
        for root in (root for root in self._roots if is_within(path, root)):
            self._retry_at[root] = time.monotonic() + retry_in
            if self._trouble.get(root) != reason:
                is_news, self._trouble[root] = True, reason
                text = (
                    f"{path} cannot be watched: {reason}. Scanning every {SCAN_EVERY_UNWATCHED}s."
                )
                events.warning("watch.lost", text, chain=self._chain)
        return is_news

    def _unwatch(self, root: str) -> None:
        if root in self._watched:
            with suppress(OSError):
                self._watched.pop(root)[0].stop()

    def end(self) -> None:
        self._ending.set()


class _LimitListener(logging.Handler):
    """Reads watchdog's log, to learn of folders that it could not watch.

    At the system's limit on watches, watchdog leaves a new folder unwatched and only logs that.
    """

    def __init__(self, watcher: Watcher) -> None:
        super().__init__(logging.WARNING)
        self._watcher = watcher

    def emit(self, record: logging.LogRecord) -> None:
        match record.args:
            case (bytes() | str() as real_path, OSError() as error):
                for path in self._watcher.as_configured(os.fsdecode(real_path)):
                    if self._watcher.note_trouble(path, error.strerror or ""):
                        self._watcher.ask_for_scan()
