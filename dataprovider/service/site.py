"""One configuration, opened: its database, its storages and its workers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dataprovider.acquisition import control
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.archive import removal
from dataprovider.archive.custody import Custody
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.storage.storages import Storages
from dataprovider.bus.mailbox import Mailbox
from dataprovider.config import loading
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.migrations import migrate
from dataprovider.errors import BadInput, NotFound, Unavailable, cause
from dataprovider.formats.faults import not_one_of
from dataprovider.ingest import unsettled
from dataprovider.ingest.worker import IngestWorker
from dataprovider.own_files import STATE_MARKER
from dataprovider.service.own_archive import EmbeddedArchive


class Site:
    def __init__(self, path: Path, config: Config, db: Database) -> None:
        self.path, self.config, self.db = Path(os.path.abspath(path)), config, db
        self.mailbox = Mailbox(db, has_broker=config.broker is not None)
        self.storages = Storages(db, config)
        self.custody = Custody(db, config, self.path, self.storages)
        self.evidence = Evidence(self.storages)
        archive = EmbeddedArchive(db, self.storages, self.evidence)
        self.backlog = Backlog(db, config, archive if config.ingest.embedded else None)
        self.worker = IngestWorker(config, self.custody, self.evidence)
        control.register(db, list(config.chains))

    def take_custody(self) -> None:
        """Before any work that writes or removes. Raises Unavailable if none may be done."""
        self.custody.start()
        if self.config.ingest.embedded:
            unsettled.note_abandoned(self.db, self.storages.names)
            unsettled.make_all_due(self.db)
            removal.make_all_due(self.db)

    def require_ingest(self) -> None:
        if not self.config.ingest.embedded:
            raise BadInput("ingest.embedded is false: requests and AIPs are with the other ingest.")

    def chain_state(self, name: str) -> control.ChainState:
        """Of a configured chain, or of one that was."""
        states = control.states(self.db)
        if name not in states:
            raise NotFound(not_one_of(name, states, "a chain"))
        return states[name]


@contextmanager
def open_site(path: Path, config: Config | None = None) -> Iterator[Site]:
    config = config or loading.load(path)
    try:
        config.state_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Unavailable(f"The state folder cannot be made: {cause(error)}") from None
    if not (marker := config.state_dir / STATE_MARKER).exists():
        with suppress(OSError):  # the database will say what is wrong with the folder
            marker.touch()
    db = Database(config.database, config.state_dir)
    try:
        migrate(db)
        yield Site(path, config, db)
    finally:
        db.close()
