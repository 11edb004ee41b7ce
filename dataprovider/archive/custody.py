"""Whether this site may change its storages: they must be its own, and its database up to date.

Before a batch adds records to a storage, its serial number goes up: first in the database, then
in the marker. So a marker is never ahead of the database, unless that was lost or restored.
The state folder keeps a copy of each marker, which speaks for a storage that is not mounted.
"""

import os
import secrets
import threading
import time
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path

from dataprovider.archive import layout
from dataprovider.archive.refusal import Refusal, refusal_for
from dataprovider.archive.storage.marker import Marker, Writer
from dataprovider.archive.storage.storages import CheckedStorages, KnownStorage, Storages
from dataprovider.batches import current_stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.errors import Behind, Problem, Unavailable, cause
from dataprovider.own_files import STORAGE_MARKER

_PATIENCE = 3  # seconds for a storage to show its marker, after which its copy speaks for it


class Custody:
    def __init__(self, db: Database, config: Config, config_path: Path, storages: Storages) -> None:
        self.db, self.storages = db, storages
        self._config, self._config_path = config, config_path
        self._names = storages.names if config.ingest.embedded else []

    # Looking

    def survey(self) -> dict[str, Marker]:
        """Raises Unavailable unless all that can be seen is in order. Returns the markers."""
        markers = self._markers_at_hand()
        for name, marker in markers.items():
            self.require_ours(name, marker)
        for name, marker in markers.items():
            self._require_known(name, marker)
        self.require_current()
        for name, known in self.storages.known().items():
            if (
                known.serial
                and name in self._names
                and not (markers.get(name) or self.last_serial(name))
            ):
                raise Behind(
                    f"Storage {self.storages.label(name)} cannot be read, and the state folder is "
                    "new, "
                    "so the database may be behind it. Mount it, or see `dataprovider rebuild`."
                )
        return {name: marker for name, marker in markers.items() if marker}

    def require_current(self) -> None:
        """Judges by the copies of the markers, and so waits for no storage."""
        serials = {name: self.last_serial(name) for name in self._names}
        known = self.storages.known() if any(serials.values()) else {}
        for name, serial in serials.items():
            if serial > (known[name].serial if name in known else 0):
                raise self._behind(name)

    def require_ours(self, name: str, marker: Marker | None) -> None:
        if marker and marker.writer and (owner := self._here.why_not(marker.writer, self.db)):
            raise Unavailable(
                f"Storage {self.storages.label(name)} belongs to {owner}. Nothing was changed. "
                "If this site is a copy, give it storages of its own. If it replaces that site for "
                "good, run `dataprovider rebuild --take-over`."
            )

    def confirm(self, name: str) -> Marker | None:
        """Before a change that adds no record: a repair, or a removal."""
        marker = self.storages.check(name)
        self.require_ours(name, marker)
        self._require_known(name, marker)
        self.require_current()
        return marker

    def confirmed(self) -> CheckedStorages:
        return CheckedStorages(self.storages, self.confirm)

    def last_serial(self, name: str) -> int:
        with suppress(OSError, ValueError):
            return Marker.from_bytes(self._copy_of(name).read_bytes()).serial
        return 0

    # Changing

    def start(self) -> None:
        """For a process that is about to work. It notes where the site now lives."""
        for name, marker in self.survey().items():
            if not (marker.serial and marker.writer) or self._here.has_moved_from(marker.writer):
                with suppress(Refusal):  # the first write meets it again, and reports it
                    self.advance(name)
            else:
                self._keep_copy(marker)

    def advance(self, name: str) -> None:
        """Before a batch writes records, or the first files that a storage gets."""
        with self.db.lock(f"storage {name}", current_stop()):
            marker = self.confirm(name) or self._mark(name, None, 0)
            others = self.storages.known()
            with self.db.session() as session:
                known = session.get(KnownStorage, name) or KnownStorage(name=name)
                known.marker_id = marker_id = marker.id or secrets.token_hex(8)
                known.serial = serial = known.serial + 1
                session.add(known)
            self._keep_copy(self._mark(name, marker_id, serial))
        for other in others.keys() & self._names if name not in others else ():
            with suppress(Refusal):  # so that each tells a rebuild to wait for the new one
                self.advance(other)

    def mark_as_new(self, name: str) -> None:
        if self.storages.marker(name) is None:
            self._mark(name, None, 0)

    def catch_up(self, markers: dict[str, Marker]) -> None:
        """For a rebuild that has read all that the storages with these markers hold."""
        for name, marker in markers.items():
            with self.db.lock(f"storage {name}", current_stop()):
                with self.db.session() as session:
                    known = session.get(KnownStorage, name) or KnownStorage(name=name)
                    known.marker_id = marker.id
                    known.serial = serial = max(known.serial, marker.serial, self.last_serial(name))
                    session.add(known)
                if marker.writer and self._here.why_not(marker.writer, self.db):
                    self._mark(name, marker.id, serial)
        self.start()

    @cached_property
    def _here(self) -> Writer:
        return Writer.here(self._config_path, self._config.state_dir, self.db)

    def _markers_at_hand(self) -> dict[str, Marker | None]:
        """Each is read in a thread, since one hung mount must not hold up the other storages."""
        found: dict[str, Marker | None] = {}

        def read(name: str) -> None:
            with suppress(Problem):
                found[name] = self.storages.marker(name)

        threads = [threading.Thread(target=read, args=(it,), daemon=True) for it in self._names]
        for thread in threads:
            thread.start()
        deadline = time.monotonic() + _PATIENCE
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
        return {name: found[name] for name in self._names if name in found}

    def _require_known(self, name: str, marker: Marker | None) -> None:
        known = self.storages.known().get(name)  # after the marker was read, as it goes up first
        if marker and marker.serial:
            if not known or known.marker_id != marker.id or known.serial < marker.serial:
                self._keep_copy(marker)
                raise self._behind(name)
        # Asked again last, since another worker may have just begun to use the storage.
        elif not known and self.holds_deposits(name) and name not in self.storages.known():
            raise self._behind(name)

    def holds_deposits(self, name: str) -> bool:
        with suppress(OSError):  # then it cannot be written to either
            keys = islice(self.storages[name].keys(), 1000)
            return any(layout.deposit_of(key) or layout.is_deletion(key) for key in keys)
        return False

    def _behind(self, name: str) -> Behind:
        return Behind(
            f"Storage {self.storages.label(name)} has work that the database lacks: the database "
            "is "
            "new, or from a backup. Run `dataprovider rebuild`. Until then, nothing is written or "
            "removed."
        )

    def _mark(self, name: str, marker_id: str | None, serial: int) -> Marker:
        others = [it for it in self.storages.known() if it in self._names and it != name]
        marker = Marker(
            name, self._config.tenant, marker_id or secrets.token_hex(8), serial, self._here, others
        )
        try:
            self.storages[name].replace(STORAGE_MARKER, [marker.to_bytes()])
        except OSError as error:
            if isinstance(error, ConnectionError) or not serial:
                raise self.storages.unavailable(name, cause(error)) from None
            raise refusal_for(name, "its marker", error) from None
        return marker

    def _copy_of(self, name: str) -> Path:
        return self._config.state_dir / "markers" / fingerprint(name)

    def _keep_copy(self, marker: Marker) -> None:
        path = self._copy_of(marker.storage)
        if marker.serial <= self.last_serial(marker.storage):
            return
        with suppress(OSError):  # the storage itself still tells
            path.parent.mkdir(exist_ok=True)
            unfinished = path.with_suffix(".new")
            unfinished.write_bytes(marker.to_bytes())
            os.replace(unfinished, path)
