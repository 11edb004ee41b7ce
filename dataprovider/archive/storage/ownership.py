"""Whether this site may change its storages: they must be its own, and its database up to date.

Before a batch adds records to a storage, its serial number goes up: first in the database, then
in the marker. So a marker is never ahead of the database, unless that was lost or restored.

The state folder's copy of each marker, which speaks for a storage that is not mounted.
"""

import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection

from dataprovider.archive import layout
from dataprovider.archive.errors import Refusal, refusal_for, refusal_of_the_retired
from dataprovider.archive.storage.identity import Marker, Writer
from dataprovider.archive.storage.storages import CheckedStorages, KnownStorage, Storages
from dataprovider.batches import current_stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.errors import Behind, Problem, Unavailable, cause
from dataprovider.names import is_within
from dataprovider.own_files import STORAGE_MARKER

_PATIENCE = 3  # seconds for a storage to show its marker, after which its copy speaks for it


class Custody:
    def __init__(self, db: Database, config: Config, config_path: Path, storages: Storages) -> None:
        self.db, self.storages = db, storages
        self.config, self._config_path = config, config_path
        self._copies = MarkerCopies(config.state_dir)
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
                and not known.retired_at
                and name in self._names
                and not (markers.get(name) or name in self._copies.serials())
            ):
                raise Behind(
                    f"Storage {self.storages.label(name)} cannot be read, and the state folder is "
                    "new, so the database may be behind it. Mount it, or run "
                    "`dataprovider rebuild`."
                )
        return {name: marker for name, marker in markers.items() if marker}

    def require_current(self) -> None:
        """Judges by the copies of the markers, and so waits for no storage."""
        if ahead := self._ahead():
            raise self._behind(ahead[0])

    def require_ours(self, name: str, marker: Marker | None) -> None:
        if marker and (owner := self._other_owner(name, marker)):
            raise Unavailable(
                f"Storage {self.storages.label(name)} belongs to {owner}. Nothing was changed. "
                "If this site is a copy, give it storages of its own. If it replaces that site for "
                "good, run `dataprovider rebuild --take-over`."
            )

    def confirm(
        self, name: str, may_be_older: bool = False, reopens: bool = False
    ) -> Marker | None:
        """Before any change to a storage. Raises Refusal if it is only this one that is amiss.

        A retired storage is refused, unless the operator `reopens` it with a command that names it.
        """
        if not reopens and name in self.storages.closed():
            raise refusal_of_the_retired(name)
        seen = self._copies.serials().get(name, 0)  # first, as it is written last
        marker = self.storages.check(name)
        self.require_ours(name, marker)
        self._require_known(name, marker)
        self.require_current()
        if marker and marker.serial < seen and not (marker.is_new or may_be_older):
            raise self.storages.unavailable(
                name,
                "it is older than it was. Is a snapshot or a replica mounted in its place? If it "
                "was restored from a backup, run `dataprovider verify --repair`",
            )
        return marker

    def confirmed(self, may_be_older: bool = False) -> CheckedStorages:
        return CheckedStorages(self.storages, partial(self.confirm, may_be_older=may_be_older))

    def used_storages(self, markers: Iterable[Marker]) -> set[str]:
        """Those that the database, the state folder or another storage has heard of."""
        return {
            *self.storages.known(),
            *self._copies.serials(),
            *(name for it in markers for name in (*it.others, *it.retired)),
        }

    def unread_storages(self, markers: Iterable[Marker]) -> list[str]:
        """Those that have left chains.yaml, and hold something that the database lacks."""
        named = {*self._copies.serials(), *(name for it in markers for name in it.others)}
        unknown = named - self.storages.known().keys()
        return sorted(unknown.union(self._ahead()).difference(self._names))

    # Changing

    def start(self) -> None:
        """For a process that is about to work. It brings the markers up to date."""
        retired = self.storages.retired()
        for name, marker in self.survey().items():
            if name in retired:
                continue
            if self._is_outdated(marker):
                with suppress(Refusal):  # the first write meets it again, and reports it
                    self.advance(name)
            else:
                self._copies.keep(marker)

    def advance(self, name: str, may_be_older: bool = False, reopens: bool = False) -> None:
        """Before a batch writes records, or the first files that a storage gets."""
        with self.db.lock(f"storage {name}", current_stop()):
            marker = self.confirm(name, may_be_older, reopens) or self._mark(name, None, 0)
            others = set(self.storages.in_use())
            with self.db.session() as session:
                known = session.get(KnownStorage, name) or KnownStorage(name=name)
                known.retired_at = None
                known.marker_id = marker_id = marker.id or secrets.token_hex(8)
                known.serial = serial = known.serial + 1
                session.add(known)
            self._copies.keep(self._mark(name, marker_id, serial))
        for other in others.intersection(self._names) if name not in others else ():
            with suppress(Refusal):  # so that each tells a rebuild to wait for the new one
                self.advance(other)

    def accept_older(self) -> None:
        """After a repair, which has filled what a storage from a backup lacked, or reported it."""
        seen = self._copies.serials()
        for name, marker in self.survey().items():
            if marker.serial < seen.get(name, 0):
                self.advance(name, may_be_older=True)

    def give_up(self, name: str) -> None:
        """For one that has left chains.yaml, and will never be read again."""
        with self.db.session() as session:
            session.merge(KnownStorage(name=name, serial=self._copies.serials().get(name, 0)))

    def retire(self, name: str, require_unneeded: Callable[[Connection], None]) -> None:
        """Closes a storage. The other markers then let a rebuild do without it.

        `require_unneeded` has the last word. It is called in the transaction in which the ingest
        also claims requests, so no request can slip in between the check and the closing.
        """
        with self.db.session("ingest") as session:
            require_unneeded(session.connection())
            known = session.get(KnownStorage, name) or KnownStorage(name=name)
            known.retired_at = time.time()
            session.add(known)
        self._copies.drop(name)
        for other in self.storages.in_use():
            if other in self._names:
                self.advance(other)

    def mark_as_new(self, name: str) -> None:
        if self.storages.marker(name) is None:
            self._mark(name, None, 0)

    def catch_up(self, markers: dict[str, Marker], retired: set[str]) -> None:
        """For a rebuild that has read all that the storages with these markers hold."""
        for name, marker in markers.items():
            with self.db.lock(f"storage {name}", current_stop()):
                with self.db.session() as session:
                    known = session.get(KnownStorage, name) or KnownStorage(name=name)
                    if not _accounts_for(known, marker):
                        known.retired_at = None  # it may have been used again since
                    known.marker_id = marker.id
                    known.serial = serial = max(
                        known.serial, marker.serial, self._copies.serials().get(name, 0)
                    )
                    session.add(known)
                if self._other_owner(name, marker):
                    self._mark(name, marker.id, serial)
        for name in retired:
            with self.db.session() as session:
                known = session.get(KnownStorage, name) or KnownStorage(name=name)
                known.retired_at = known.retired_at or time.time()
                session.add(known)
            self._copies.drop(name)
        self.start()

    @cached_property
    def _here(self) -> Writer:
        return Writer.here(self._config_path, self.config.state_dir, self.db)

    def _is_outdated(self, marker: Marker) -> bool:
        """In where the site lives, or in what other storages it has."""
        if not (marker.serial and marker.writer) or self._here.has_moved_from(marker.writer):
            return True
        return (sorted(marker.others), marker.retired) != self._storages_beside(marker.storage)

    def _storages_beside(self, name: str) -> tuple[list[str], list[str]]:
        """Those in use, and those that are retired."""
        in_use, retired = set(self.storages.in_use()), self.storages.retired()
        return sorted(in_use - {name}), sorted(retired - {name})

    def _other_owner(self, name: str, marker: Marker) -> str | None:
        if marker.writer is None or self._was_copied_with_the_site(name, marker):
            return None
        return self._here.why_not(marker.writer, self.db)

    def _was_copied_with_the_site(self, name: str, marker: Marker) -> bool:
        """Whether it lies in this site's folder, and is not where the marker was written."""
        path, site = self.config.storages[name].path, os.path.realpath(self.config.folder)
        if not (path and marker.inode and is_within(os.path.realpath(path), site)):
            return False
        status = os.stat(path)
        return status.st_dev == os.stat(site).st_dev and status.st_ino != marker.inode

    def _ahead(self) -> list[str]:
        serials = self._copies.serials() if self._names else {}
        known = self.storages.known() if serials else {}
        return [
            name
            for name, serial in serials.items()
            if name not in known or serial > known[name].serial
        ]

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
            if not (known and _accounts_for(known, marker)):
                self._copies.keep(marker)
                is_another = known and known.marker_id not in (None, marker.id)
                raise self._another_disk(name) if is_another else self._behind(name)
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
            "is new, or from a backup. Run `dataprovider rebuild`. Until then, nothing is written "
            "or removed."
        )

    def _another_disk(self, name: str) -> Behind:
        return Behind(
            f"Storage {self.storages.label(name)} is not the disk that the database knows by that "
            "name. If the wrong one is mounted, mount the right one. If the database is from a "
            "backup, run `dataprovider rebuild`. Until then, nothing is written or removed."
        )

    def _inode(self, name: str) -> int | None:
        path = self.config.storages[name].path
        with suppress(OSError):
            return path.stat().st_ino if path else None
        return None

    def _mark(self, name: str, marker_id: str | None, serial: int) -> Marker:
        others, retired = self._storages_beside(name)
        marker = Marker(
            name,
            self.config.tenant,
            marker_id or secrets.token_hex(8),
            serial,
            self._here,
            others,
            self._inode(name),
            retired,
        )
        try:
            self.storages[name].replace(STORAGE_MARKER, [marker.to_bytes()])
        except OSError as error:
            if isinstance(error, ConnectionError) or not serial:
                raise self.storages.unavailable(name, cause(error)) from None
            raise refusal_for(name, "its marker", error) from None
        return marker


def _accounts_for(known: KnownStorage, marker: Marker) -> bool:
    """Whether the database has all that was written under this marker."""
    return known.marker_id == marker.id and known.serial >= marker.serial


class MarkerCopies:
    """A copy is written after its marker, and so is never ahead of it. It may be missing."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "markers"

    def serials(self) -> dict[str, int]:
        found = {}
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError):
                marker = Marker.from_bytes(path.read_bytes())
                found[marker.storage] = marker.serial
        return found

    def keep(self, marker: Marker) -> None:
        if marker.serial > self.serials().get(marker.storage, 0):
            with suppress(OSError):  # the storage itself still tells
                self._folder.mkdir(exist_ok=True)
                unfinished = self._folder / fingerprint(marker.storage)
                unfinished.write_bytes(marker.to_bytes())
                os.replace(unfinished, unfinished.with_suffix(".json"))

    def drop(self, name: str) -> None:
        (self._folder / fingerprint(name)).with_suffix(".json").unlink(missing_ok=True)
