"""Keeps track of the running services and of their roles.

Each service adds a row that describes it, and holds a lock named after the row's token. The lock
ends with the process, so a row whose lock is free belongs to a dead service.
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
    """A part of the work that a service may be given."""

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
    """Returns the running services that have the role, or all of them if no role is given."""
    return [
        {
            "host": service.host,
            "pid": service.pid,
            "roles": service.roles.split(),
            "started": clock.iso(service.started),
        }
        for service in db.find(select(LiveService).order_by(col(LiveService.started)))
        if role in service.roles and db.is_locked(f"service {service.token}")
    ]


class Announcement(threading.Thread):
    """Registers this process as a service, and does so again after each database outage."""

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
        dead = [other for other in tokens if not self._db.is_locked(f"service {other}")]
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
