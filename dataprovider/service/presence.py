"""Which services are alive. A row says what one is, and a lock that it has not died."""

import os
import secrets
import socket
import threading
import time
from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import BigInteger, Column, Double, Table, Text, select

from dataprovider import clock
from dataprovider.db.database import Database
from dataprovider.db.schema import AnyText, metadata
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json

services = Table(
    "services",
    metadata,
    Column("token", Text, primary_key=True),
    Column("host", AnyText, nullable=False),
    Column("pid", BigInteger, nullable=False),
    Column("roles", Text, nullable=False),
    Column("started", Double, nullable=False),
)


def alive(db: Database, role: str = "") -> list[Json]:
    return [
        {
            "host": it.host,
            "pid": it.pid,
            "roles": it.roles.split(),
            "started": clock.iso(it.started),
        }
        for it in db.rows(select(services).order_by(services.c.started))
        if role in it.roles and db.is_locked(f"service {it.token}")
    ]


class Presence(threading.Thread):
    """Announces this process, and does so again after each loss of the database."""

    def __init__(self, db: Database, roles: Collection[str]) -> None:
        super().__init__(daemon=True)
        self._db, self._ending = db, threading.Event()
        self._row = {"host": socket.gethostname(), "pid": os.getpid(), "started": time.time()}
        self._row["roles"] = " ".join(roles)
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
        tokens = [it for (it,) in self._db.rows(select(services.c.token))]
        dead = [it for it in tokens if not self._db.is_locked(f"service {it}")]
        with self._db.write() as connection:
            connection.execute(services.delete().where(services.c.token.in_(dead)))
            connection.execute(services.insert().values(token=token, **self._row))
        self.announced.set()

    def end(self) -> None:
        self._ending.set()
        self.join(0.5)
