"""Opens a site: one configuration, with its database, its storages and its workers.

The parts that do work, such as the ingest, are imported and built when they are first used. A
command that only reads so starts without them.
"""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from dataprovider.acquisition import control
from dataprovider.archive.catalogue import index
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import Storages
from dataprovider.config import loading
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.locks import Lock
from dataprovider.db.migrations import migrate
from dataprovider.errors import BadInput, Behind, Busy, NotFound, Unavailable, cause
from dataprovider.formats.faults import not_one_of
from dataprovider.own_files import STATE_KEEP_OUT
from dataprovider.service import config_changes

if TYPE_CHECKING:
    from dataprovider.acquisition.context import OwnArchive
    from dataprovider.acquisition.submission.backlog import Backlog
    from dataprovider.archive.care.audit import Audit
    from dataprovider.archive.care.check import ReadOnServer
    from dataprovider.archive.evidence import Evidence
    from dataprovider.bus.mailbox import Mailbox
    from dataprovider.ingest.worker import IngestWorker
    from dataprovider.service.jobs import SiteWorkers
    from dataprovider.workers.pool import Pool


class Site:
    """`pool` is that of the site which this one replaces, after a reload."""

    def __init__(
        self, path: Path, config: Config, db: Database, pool: "Pool | None" = None
    ) -> None:
        self.path, self.config, self.db = Path(os.path.abspath(path)), config, db
        self.storages = Storages(db, config)
        self.ownership = Ownership(db, config, self.path, self.storages)
        self._pool = pool

    @cached_property
    def mailbox(self) -> "Mailbox":
        from dataprovider.bus.mailbox import Mailbox

        return Mailbox(self.db, has_broker=self.config.broker is not None)

    @cached_property
    def evidence(self) -> "Evidence":
        from dataprovider.archive.evidence import Evidence

        return Evidence(self.storages)

    @cached_property
    def archive(self) -> "OwnArchive | None":
        """Returns the archive as acquisition sees it, or None if the ingest is not our own."""
        from dataprovider.service.own_archive import EmbeddedArchive

        if not self.config.ingest.embedded:
            return None
        return EmbeddedArchive(self.db, self.config, self.storages, self.evidence)

    @cached_property
    def backlog(self) -> "Backlog":
        from dataprovider.acquisition.submission.backlog import Backlog

        return Backlog(self.db, self.config, self.archive)

    @cached_property
    def read_on_server(self) -> "ReadOnServer":
        from dataprovider.service.own_archive import read_on_server

        return partial(read_on_server, self.config)

    @cached_property
    def audits(self) -> dict[str, "Audit"]:
        from dataprovider.archive.care.audit import Audit

        return {
            name: Audit(self.ownership, name, storage.audit, self.read_on_server)
            for name, storage in self.config.storages.items()
            if storage.audit
        }

    @cached_property
    def ingest(self) -> "IngestWorker":
        from dataprovider.ingest.worker import IngestWorker

        return IngestWorker(self.config, self.ownership, self.evidence)

    @cached_property
    def workers(self) -> "SiteWorkers":
        from dataprovider.service.jobs import SiteWorkers
        from dataprovider.workers.pool import Pool

        self._pool = self._pool or Pool(self.db, preload=__name__)
        opener = _Opener(self.path, self.config)
        return SiteWorkers(self._pool, opener, self.config, self.db, self.evidence)

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def start_workers(self) -> None:
        """Starts the fork server. Call this before starting any thread or taking any lock.

        Connections are closed first, so that the fork does not share them. No worker is forked
        until there is a job for it.
        """
        if not self.workers.pool.forkserver.is_started:
            # The workers inherit these imports through the fork, and so need not repeat them.
            _ = self.ingest, self.backlog
            if self.storages.remote and self.config.ingest.embedded:
                import_module("dataprovider.archive.storage.s3")
            self.db.close()
            self.storages.close()
            self.workers.pool.forkserver.start(self.workers.opener)

    def take_ownership(self) -> None:
        """Checks that this site may change its storages, and makes unfinished work due.

        Call this before any work that writes or removes. Raises Unavailable if no such work may be
        done, as when a storage belongs to another site or the database is behind it.
        """
        from dataprovider.archive.deletion import queue
        from dataprovider.ingest import unfinished

        self.ownership.start()
        if self.config.ingest.embedded:
            unfinished.note_abandoned(self.db, self.storages)
            unfinished.DUE.make_all_due(self.db)
            queue.REMOVALS_DUE.make_all_due(self.db)

    def follow_renamed_chains(self) -> None:
        """Moves the data of each renamed chain to its new name, without waiting for a run.

        Every list then shows the new name. A chain that is running under its old name is left for
        its next run to move.
        """
        from dataprovider.acquisition import renamed_chains

        for name in self.config.chains:
            with suppress(Busy):
                renamed_chains.take_over(self, name)

    def doubt(self) -> str | None:
        """Returns why the catalogue may be incomplete, or None if no reason is known.

        A command that only reads the catalogue shows this as a warning.
        """
        from dataprovider.ingest import unfinished

        try:
            self.ownership.survey()
        except Behind as behind:
            return str(behind)
        except Unavailable:
            return None
        if unfinished.are_any_abandoned(self.db):
            return (
                "A deposit was cut short, or the database is from a backup. Run `dataprovider "
                "rebuild` or `dataprovider run`, which list what it stored."
            )
        return None

    def require_ingest(self) -> None:
        if not self.config.ingest.embedded:
            raise BadInput("ingest.embedded is false: requests and AIPs are with the other ingest.")

    def chain_state(self, name: str) -> control.ChainState:
        """Returns the state of a chain that is configured, or once was. Raises NotFound if none."""
        name, states = self.config.name_now(name), control.states(self.db)
        if name not in states:
            raise NotFound(not_one_of(name, states, "a chain"))
        return states[name]


class _Opener:
    """Opens the site in a worker.

    If the site has plugin files, the worker parses the configuration again. That runs those files
    again, so any connections that they open are the worker's own.
    """

    def __init__(self, path: Path, config: Config) -> None:
        self.token = secrets.token_hex(8)
        self._path, self._reading, self._state_dir = path, config.reading, config.state_dir
        self._read_at = config.read_at
        self._config = None if config.reading.plugin_files else config

    def __getstate__(self) -> dict[str, object]:
        # A worker can inherit the parsed configuration through a fork, but not through pickle.
        return vars(self) | {"_config": None}

    def open(self, new_lock: Callable[[str], Lock]) -> Site:
        config = self._config or loading.parse(*self._reading[:3])
        config.state_dir, config.read_at = self._state_dir, self._read_at
        db = Database(config.database, config.state_dir, threads=1)
        if not db.is_sqlite:
            db.new_lock = new_lock
        return Site(self._path, config, db)


@contextmanager
def open_site(path: Path, config: Config | None = None, is_a_trial: bool = False) -> Iterator[Site]:
    """Opens the site, brings its database up to date, and closes it when the block ends.

    In a trial, such as `check`, a renamed chain does not take over the data of its old name.
    """
    config = config or loading.load(path)
    try:
        config.state_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Unavailable(f"The state folder cannot be made: {cause(error)}") from None
    if not (keep_out := config.state_dir / STATE_KEEP_OUT).exists():
        with suppress(OSError):  # Opening the database will report a faulty folder.
            keep_out.touch()
    db = Database(config.database, config.state_dir)
    with closing(db), closing(Site(path, config, db)) as site:
        db.require_no_pooler()
        migrate(db)
        index.catch_up(db)
        control.register(db, config.chains)
        if not is_a_trial:
            config_changes.note(db, config)
        if any(state.lacks_coverage for state in control.states(db).values()):
            from dataprovider.acquisition.coverage import covered

            covered.catch_up(db)
        if not is_a_trial and any(chain.formerly for chain in config.chains.values()):
            from dataprovider.service import registry

            # A service may still be working under the old name. It hands over when it reloads.
            if not registry.alive(db, registry.Role.ACQUISITION):
                site.follow_renamed_chains()
        yield site
