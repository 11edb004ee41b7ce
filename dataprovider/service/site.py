"""One configuration, opened: its database, its storages and its workers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dataprovider.acquisition import control
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.archive import catalogue, restore
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.bus.mailbox import Mailbox
from dataprovider.config import loading
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.migrations import migrate
from dataprovider.errors import BadInput, NotFound, Unavailable, cause
from dataprovider.formats.faults import not_one_of
from dataprovider.ingest.worker import IngestWorker


class Site:
    def __init__(self, path: Path, config: Config, db: Database) -> None:
        self.path, self.config, self.db = Path(os.path.abspath(path)), config, db
        self.mailbox = Mailbox(db, has_broker=config.broker is not None)
        self.storages = Storages(db, config)
        self.backlog = Backlog(db, config, self._open_archived if config.ingest.embedded else None)
        self.worker = IngestWorker(db, config, self.storages)
        control.register(db, list(config.chains))

    def readable_storages(self) -> CheckedStorages:
        return CheckedStorages(self.storages, for_writing=False)

    def require_ingest(self) -> None:
        if not self.config.ingest.embedded:
            raise BadInput("ingest.embedded is false: requests and AIPs are with the other ingest.")

    def chain_state(self, name: str) -> control.ChainState:
        """Of a configured chain, or of one that was."""
        states = control.states(self.db)
        if name not in states:
            raise NotFound(not_one_of(name, states, "a chain"))
        return states[name]

    def _open_archived(self, sip_id: str, checksum: str) -> BinaryIO | None:
        for file in catalogue.find(self.db, sip_id).files:
            if file.checksum == checksum:
                return restore.temporary_copy(self.readable_storages(), file)
        return None


@contextmanager
def open_site(path: Path, config: Config | None = None) -> Iterator[Site]:
    config = config or loading.load(path)
    try:
        config.state_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Unavailable(f"The state folder cannot be made: {cause(error)}") from None
    db = Database(config.database, config.state_dir)
    try:
        migrate(db)
        yield Site(path, config, db)
    finally:
        db.close()
