"""Whether a storage answers, and its free space, for those who cannot wait for one that hangs."""

import threading
import time
from contextlib import suppress

from dataprovider.archive.care import status
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.service.site import Site

_PATIENCE, _HUNG_AFTER = 0.1, 5  # seconds
_UNKNOWN: Json = {"free": None, "unavailable": None}


class StorageLooks:
    """One look at a time at each, in a thread. While it is slow, the last one serves."""

    def __init__(self) -> None:
        self._last: dict[str, Json] = {}
        self._under_way: dict[str, tuple[threading.Thread, float]] = {}

    def at(self, site: Site, name: str) -> Json:
        def look() -> None:
            with suppress(Unavailable):
                self._last[name] = status.look_at(site.storages, site.config, name)

        if name not in site.config.storages:
            return _UNKNOWN
        thread, began = self._under_way.get(name, (None, 0))
        if not (thread and thread.is_alive()):
            thread, began = self._under_way[name] = (
                threading.Thread(target=look, daemon=True),
                time.monotonic(),
            )
            thread.start()
            thread.join(_PATIENCE)
        if thread.is_alive() and time.monotonic() - began > _HUNG_AFTER:
            return _UNKNOWN | {"unavailable": f"{name} does not answer."}
        return self._last.get(name, _UNKNOWN)
