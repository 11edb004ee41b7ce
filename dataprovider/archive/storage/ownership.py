"""Decides whether this site may change its storages, and keeps their identity files up to date.

A storage must belong to this site, and the database must know of all that was written to it. The
identity file at the storage's root shows both: it names the site, and has a serial number.

Before a batch adds records to a storage, the serial number goes up: first in the database, and then
in the identity file. So an identity file is never ahead of the database, unless the database was
lost or restored from a backup.

The state folder has a copy of each identity file, which is used when the storage is not mounted.
"""

import os
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection

from dataprovider.archive import layout
from dataprovider.archive.errors import Refusal, refusal_for, refusal_of_the_retired
from dataprovider.archive.storage.identity import Identity, Writer
from dataprovider.archive.storage.storages import CheckedStorages, KnownStorage, Storages
from dataprovider.batches import current_stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db.database import Database
from dataprovider.errors import Behind, Problem, Unavailable, cause
from dataprovider.names import is_within
from dataprovider.own_files import STORAGE_IDENTITY
from dataprovider.waiting import Probe

# Wait this many seconds for a storage's identity file. After that, the state folder's copy is used.
_PATIENCE = 3


class Ownership:
    def __init__(self, db: Database, config: Config, config_path: Path, storages: Storages) -> None:
        self.db, self.storages = db, storages
        self.config, self._config_path = config, config_path
        self._copies = IdentityCopies(config.state_dir)
        self._names = storages.names if config.ingest.embedded else []

    # Checking the storages

    def survey(self) -> dict[str, Identity]:
        """Checks every storage that can be read, and returns the identity files by storage name.

        Raises Unavailable if a storage belongs to another site, or the database may be behind one.
        """
        identities = self._identities_at_hand()
        for name, identity in identities.items():
            self.require_ours(name, identity)
        for name, identity in identities.items():
            self._require_known(name, identity)
        self.require_current()
        for name, known in self.storages.known().items():
            if (
                known.serial
                and not known.retired_at
                and name in self._names
                and not (identities.get(name) or name in self._copies.serials())
            ):
                raise Behind(
                    f"Storage {self.storages.label(name)} cannot be read, and the state folder is "
                    "new, so the database may be behind it. Mount it, or run "
                    "`dataprovider rebuild`."
                )
        return {name: identity for name, identity in identities.items() if identity}

    def require_current(self) -> None:
        """Raises Behind if the database is behind a storage.

        It reads only the state folder's copies of the identity files, and so waits for no storage.
        """
        if ahead := self._ahead():
            raise self._behind(ahead[0])

    def require_ours(self, name: str, identity: Identity | None) -> None:
        if identity and (owner := self._other_owner(name, identity)):
            raise Unavailable(
                f"Storage {self.storages.label(name)} belongs to {owner}. Nothing was changed. "
                "If this site is a copy, give it storages of its own. If it replaces that site for "
                "good, run `dataprovider rebuild --take-over`."
            )

    def confirm(
        self, name: str, may_be_older: bool = False, reopens: bool = False
    ) -> Identity | None:
        """Checks that a storage may be changed. Call this before any change to it.

        Returns its identity file, or None if it was never used. Raises Refusal if the fault is only
        in this storage, and Unavailable if the site must not work at all.

        A retired storage is refused, unless the operator `reopens` it with a command that names it.
        A storage that is older than it was, as after a restore, is refused unless `may_be_older`.
        """
        if not reopens and name in self.storages.closed():
            raise refusal_of_the_retired(name)
        # Read the copy before the identity file, because it is written after it. Otherwise another
        # worker's write in between would make the storage seem older than it was.
        seen = self._copies.serials().get(name, 0)
        identity = self.storages.check(name)
        self.require_ours(name, identity)
        self._require_known(name, identity)
        self.require_current()
        if identity and identity.serial < seen and not (identity.is_new or may_be_older):
            raise self.storages.unavailable(
                name,
                "it is older than it was. Is a snapshot or a replica mounted in its place? If it "
                "was restored from a backup, run `dataprovider verify --repair`",
            )
        return identity

    def confirmed(self, may_be_older: bool = False) -> CheckedStorages:
        """Returns the storages for one batch, each of which is confirmed at its first use."""
        return CheckedStorages(self.storages, partial(self.confirm, may_be_older=may_be_older))

    def used_storages(self, identities: Iterable[Identity]) -> set[str]:
        """Returns the storages that the database, the state folder or an identity file names."""
        return {
            *self.storages.known(),
            *self._copies.serials(),
            *(name for identity in identities for name in (*identity.others, *identity.retired)),
        }

    def unread_storages(self, identities: Iterable[Identity]) -> list[str]:
        """Returns the storages that have left chains.yaml, and hold work the database lacks."""
        named = {
            *self._copies.serials(),
            *(name for identity in identities for name in identity.others),
        }
        unknown = named - self.storages.known().keys()
        return sorted(unknown.union(self._ahead()).difference(self._names))

    # Changing the storages and their state

    def start(self) -> None:
        """Checks the storages and updates their identity files, before a process starts work."""
        retired = self.storages.retired()
        for name, identity in self.survey().items():
            if name in retired:
                continue
            if self._is_outdated(identity):
                with suppress(Refusal):  # The first write meets this fault again, and reports it.
                    self.advance(name)
            else:
                self._copies.keep(identity)

    def advance(self, name: str, may_be_older: bool = False, reopens: bool = False) -> None:
        """Raises a storage's serial number by one, in the database and then in the identity file.

        Call this before a batch writes records, and before a storage gets its first files.
        """
        with self.db.lock(f"storage {name}", current_stop()):
            identity = self.confirm(name, may_be_older, reopens) or self._write_identity(
                name, None, 0
            )
            others = set(self.storages.in_use())
            with self.db.session() as session:
                known = session.get(KnownStorage, name) or KnownStorage(name=name)
                known.retired_at = None
                known.marker_id = identity_id = identity.id or secrets.token_hex(8)
                known.serial = serial = known.serial + 1
                session.add(known)
            self._copies.keep(self._write_identity(name, identity_id, serial))
        if name not in others:
            # This storage has just come into use. Add it to the other identity files, so that each
            # of them tells a rebuild to wait for it.
            for other in others.intersection(self._names):
                with suppress(Refusal):
                    self.advance(other)

    def accept_older(self) -> None:
        """Accepts each storage that is older than it was, such as one restored from a backup.

        Call this after a repair, which has restored or reported all that such a storage lacked.
        """
        seen = self._copies.serials()
        for name, identity in self.survey().items():
            if identity.serial < seen.get(name, 0):
                self.advance(name, may_be_older=True)

    def give_up(self, name: str) -> None:
        """Stops waiting for a storage that has left chains.yaml and will never be read again."""
        with self.db.session() as session:
            session.merge(KnownStorage(name=name, serial=self._copies.serials().get(name, 0)))

    def retire(self, name: str, require_unneeded: Callable[[Connection], None]) -> None:
        """Marks a storage as retired. The other identity files then let a rebuild do without it.

        `require_unneeded` is the last check, and raises to prevent this. It is called in the
        transaction named `ingest`, in which the ingest also claims requests, so no request can slip
        in between the check and the retirement.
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

    def accept_as_new(self, name: str) -> None:
        """Writes a new identity file if the storage has none, so that an empty disk can be used."""
        if self.storages.identity(name) is None:
            self._write_identity(name, None, 0)

    def catch_up(self, identities: dict[str, Identity], retired: set[str]) -> None:
        """Brings the database's serial numbers and retirements in line with the identity files.

        Call this once a rebuild has read all that these storages hold. It also takes over any of
        them that names another site as its writer.
        """
        for name, identity in identities.items():
            with self.db.lock(f"storage {name}", current_stop()):
                with self.db.session() as session:
                    known = session.get(KnownStorage, name) or KnownStorage(name=name)
                    if not _accounts_for(known, identity):
                        known.retired_at = None  # It may have been used again since it was retired.
                    known.marker_id = identity.id
                    known.serial = serial = max(
                        known.serial, identity.serial, self._copies.serials().get(name, 0)
                    )
                    session.add(known)
                if self._other_owner(name, identity):
                    self._write_identity(name, identity.id, serial)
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

    def _is_outdated(self, identity: Identity) -> bool:
        """Returns True if an identity file must be written again.

        That is so if it has no serial number or writer yet, the site has moved, or the site's other
        storages have changed.
        """
        if not (identity.serial and identity.writer) or self._here.has_moved_from(identity.writer):
            return True
        return (sorted(identity.others), identity.retired) != self._storages_beside(
            identity.storage
        )

    def _storages_beside(self, name: str) -> tuple[list[str], list[str]]:
        """Returns the site's other storages: a list of those in use, and a list of the retired."""
        in_use, retired = set(self.storages.in_use()), self.storages.retired()
        return sorted(in_use - {name}), sorted(retired - {name})

    def _other_owner(self, name: str, identity: Identity) -> str | None:
        """Describes the other site that a storage belongs to, or returns None if it is ours."""
        if identity.writer is None or self._was_copied_with_the_site(name, identity):
            return None
        return self._here.why_not(identity.writer, self.db)

    def _was_copied_with_the_site(self, name: str, identity: Identity) -> bool:
        """Returns True if the storage is a copy that was made together with the site's folder.

        Such a storage is inside that folder and on the same device, and its inode is not the one in
        its identity file.
        """
        path, site = self.config.storages[name].path, os.path.realpath(self.config.folder)
        if not (path and identity.inode and is_within(os.path.realpath(path), site)):
            return False
        status = os.stat(path)
        return status.st_dev == os.stat(site).st_dev and status.st_ino != identity.inode

    def _ahead(self) -> list[str]:
        """Returns the storages whose identity file's copy shows work that the database lacks."""
        serials = self._copies.serials() if self._names else {}
        known = self.storages.known() if serials else {}
        return [
            name
            for name, serial in serials.items()
            if name not in known or serial > known[name].serial
        ]

    def _identities_at_hand(self) -> dict[str, Identity | None]:
        """Reads the identity files. A storage that fails, or is slow to answer, is left out."""

        def read(name: str) -> dict[str, Identity | None]:
            with suppress(Problem):
                return {name: self.storages.identity(name)}
            return {}

        # All are asked at once, so that one hung mount does not hold up the others.
        probes = {name: Probe[dict[str, Identity | None]]() for name in self._names}
        for name, probe in probes.items():
            probe.ask(partial(read, name))
        found: dict[str, Identity | None] = {}
        for probe in probes.values():
            found |= probe.wait(_PATIENCE) or {}
        return found

    def _require_known(self, name: str, identity: Identity | None) -> None:
        """Raises Behind unless the database accounts for all that was written to the storage."""
        # Read the database after the identity file, because the database's serial number goes up
        # first. In the other order, another worker's write would make the database seem behind.
        known = self.storages.known().get(name)
        if identity and identity.serial:
            if not (known and _accounts_for(known, identity)):
                self._copies.keep(identity)
                is_another = known and known.marker_id not in (None, identity.id)
                raise self._another_disk(name) if is_another else self._behind(name)
        # Ask the database again last, as another worker may have just begun to use the storage.
        elif not known and self.holds_deposits(name) and name not in self.storages.known():
            raise self._behind(name)

    def holds_deposits(self, name: str) -> bool:
        """Returns True if a storage's first 1,000 keys include a deposit's file or a deletion."""
        with suppress(OSError):  # A storage that cannot be listed cannot be written to either.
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
            "name. If the wrong one is mounted, mount the right one. If this is the right one, or "
            "the database is from a backup, run `dataprovider rebuild`. Until then, nothing is "
            "written or removed."
        )

    def _inode(self, name: str) -> int | None:
        path = self.config.storages[name].path
        with suppress(OSError):
            return path.stat().st_ino if path else None
        return None

    def _write_identity(self, name: str, identity_id: str | None, serial: int) -> Identity:
        others, retired = self._storages_beside(name)
        identity = Identity(
            name,
            self.config.tenant,
            identity_id or secrets.token_hex(8),
            serial,
            self._here,
            others,
            self._inode(name),
            retired,
        )
        try:
            self.storages[name].replace(STORAGE_IDENTITY, [identity.to_bytes()])
        except OSError as error:
            if isinstance(error, ConnectionError) or not serial:
                raise self.storages.unavailable(name, cause(error)) from None
            raise refusal_for(name, "its identity file", error) from None
        return identity


def _accounts_for(known: KnownStorage, identity: Identity) -> bool:
    """Returns True if the database has all that was written under this identity file."""
    return known.marker_id == identity.id and known.serial >= identity.serial


class IdentityCopies:
    """The state folder's copies of the identity files.

    A copy is written after its identity file, and so is never ahead of it. A copy may be missing.
    """

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "markers"

    def serials(self) -> dict[str, int]:
        found = {}
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError):
                identity = Identity.from_bytes(path.read_bytes())
                found[identity.storage] = identity.serial
        return found

    def keep(self, identity: Identity) -> None:
        """Saves a copy of an identity file, if its serial number is higher than the saved one's."""
        if identity.serial > self.serials().get(identity.storage, 0):
            # The copy is optional: the storage still has the identity file.
            with suppress(OSError):
                self._folder.mkdir(exist_ok=True)
                unfinished = self._folder / fingerprint(identity.storage)
                unfinished.write_bytes(identity.to_bytes())
                os.replace(unfinished, unfinished.with_suffix(".json"))

    def drop(self, name: str) -> None:
        (self._folder / fingerprint(name)).with_suffix(".json").unlink(missing_ok=True)
