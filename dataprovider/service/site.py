"""Opens a site: one configuration, with its database, its storages and its workers.

The function `read` is here too. It lets a repair fetch a file again from the server that the file
came from.
"""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from dataprovider.acquisition import control, renamed_chains
from dataprovider.acquisition.context import OwnArchive
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.archive.care.audit import Audit
from dataprovider.archive.catalogue import index
from dataprovider.archive.deletion import queue
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import Storages
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import Mailbox
from dataprovider.config import loading
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.locks import Lock
from dataprovider.db.migrations import migrate
from dataprovider.errors import BadInput, Busy, NotFound, Unavailable, cause
from dataprovider.formats.faults import not_one_of
from dataprovider.ingest import unfinished
from dataprovider.ingest.worker import IngestWorker
from dataprovider.own_files import STATE_KEEP_OUT
from dataprovider.places import location_below
from dataprovider.service import registry
from dataprovider.service.jobs import SiteWorkers
from dataprovider.service.own_archive import EmbeddedArchive
from dataprovider.service.registry import Role
from dataprovider.workers.pool import Pool


class Site:
    def __init__(self, path: Path, config: Config, db: Database, pool: Pool | None = None) -> None:
        self.path, self.config, self.db = Path(os.path.abspath(path)), config, db
        self.mailbox = Mailbox(db, has_broker=config.broker is not None)
        self.storages = Storages(db, config)
        self.ownership = Ownership(db, config, self.path, self.storages)
        self.evidence = Evidence(self.storages)
        archive = EmbeddedArchive(db, config, self.storages, self.evidence)
        self.archive: OwnArchive | None = archive if config.ingest.embedded else None
        self.backlog = Backlog(db, config, self.archive)
        self.read_on_server = partial(read, config)
        self.audits = {
            name: Audit(self.ownership, name, storage.audit, self.read_on_server)
            for name, storage in config.storages.items()
            if storage.audit
        }
        self.ingest = IngestWorker(config, self.ownership, self.evidence)
        self.workers = SiteWorkers(
            pool or Pool(db, preload=__name__),
            _Opener(self.path, config),
            config,
            db,
            self.evidence,
        )

    def start_workers(self) -> None:
        """Starts the fork server. Call this before starting any thread or taking any lock.

        Connections are closed first, so that the fork does not share them. No worker is forked
        until there is a job for it.
        """
        if not self.workers.pool.forkserver.is_started:
            self.db.close()
            self.storages.close()
            self.workers.pool.forkserver.start(self.workers.opener)

    def take_ownership(self) -> None:
        """Checks that this site may change its storages, and makes unfinished work due.

        Call this before any work that writes or removes. Raises Unavailable if no such work may be
        done, as when a storage belongs to another site or the database is behind it.
        """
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
        for name in self.config.chains:
            with suppress(Busy):
                renamed_chains.take_over(self.db, self.config, name)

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
    with closing(db), closing(Pool(db, preload=__name__)) as pool:
        db.require_no_pooler()
        migrate(db)
        index.catch_up(db)
        control.register(db, config.chains)
        covered.catch_up(db)
        site = Site(path, config, db, pool)
        # A service may still be working under the old name. It hands over when it reloads.
        has_renamed = any(chain.formerly for chain in config.chains.values())
        if has_renamed and not is_a_trial and not registry.alive(db, Role.ACQUISITION):
            site.follow_renamed_chains()
        yield site


def read(config: Config, url: str, size: int, stop: Stop) -> Iterator[bytes]:
    """Yields the bytes of a file on a server, for a repair. Raises OSError if it cannot.

    The URL must lie within a chain's scan path, because a client's SIP may name any URL. `size` is
    the size that the file had when it was archived.
    """
    for chain in config.chains:
        for root, source in Sources(config, chain, stop).servers.items():
            if location := location_below(root, url):
                left = size
                for chunk in source.read(location, 0, size):
                    yield chunk
                    if (left := left - len(chunk)) < 0:
                        # The file has grown, so it is not the same. Its checksum will show that.
                        return
                return
    raise FileNotFoundError(url)
