"""The parts of the work that a service may be given.

Which services are alive. A row says what one is, and a lock that it has not died.
"""

import os
import secrets
import socket
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from enum import StrEnum

from sqlalchemy import Text
from sqlmodel import Field, col, delete, select

from dataprovider import clock
from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel, word
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json


class Role(StrEnum):
    ACQUISITION = "acquisition"
    INGEST = "ingest"
    WEB = "web"


class LiveService(TableModel, table=True):
    __tablename__ = "services"

    token: str = Field(primary_key=True, sa_type=Text)
    host: str
    pid: int
    roles: str = word()
    started: float


def alive(db: Database, role: str = "") -> list[Json]:
    return [
        {
            "host": it.host,
            "pid": it.pid,
            "roles": it.roles.split(),
            "started": clock.iso(it.started),
        }
        for it in db.find(select(LiveService).order_by(col(LiveService.started)))
        if role in it.roles and db.is_locked(f"service {it.token}")
    ]


class Announcement(threading.Thread):
    """Announces this process, and does so again after each loss of the database."""

    def __init__(self, db: Database, roles: Collection[str]) -> None:
        super().__init__(daemon=True)
        self._db, self._ending = db, threading.Event()
        self._roles, self._started_at = " ".join(roles), time.time()
        self.announced = threading.Event()

    def run(self) -> None:
        while not self._ending.is_set():
            token = secrets.token_hex(8)
            with suppress(Unavailable), self._db.try_lock(f"service {token}") as lock:
                self._announce(token)
                while lock and not self._ending.wait(5):
                    lock.check()
            self._ending.wait(1)

    def _announce(self, token: str) -> None:
        tokens = self._db.find(select(LiveService.token))
        dead = [it for it in tokens if not self._db.is_locked(f"service {it}")]
        with self._db.session() as session:
            session.exec(delete(LiveService).where(col(LiveService.token).in_(dead)))
            session.add(
                LiveService(
                    token=token,
                    host=socket.gethostname(),
                    pid=os.getpid(),
                    roles=self._roles,
                    started=self._started_at,
                )
            )
        self.announced.set()

    def end(self) -> None:
        self._ending.set()
        self.join(0.5)
