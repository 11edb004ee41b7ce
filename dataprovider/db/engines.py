"""Creates the engines for SQLite and PostgreSQL, set up for durability and for many workers."""

import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from dataprovider.errors import BadInput, missing_extra

# A process that is silent for this many seconds loses its transactions and its locks.
FROZEN_AFTER = 30

# With TCP keepalives, both ends notice a dead peer within about a minute. This frees the locks of a
# machine that has been lost.
_CLIENT_SETTINGS = {"connect_timeout": "5", "keepalives_idle": "30", "keepalives_interval": "10"}
_SERVER_SETTINGS = (
    "SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3;"
    # Tables fill up in seconds, long before their statistics show it. So the planner must not scan
    # a table that it believes to be empty, or keep a plan that was made for one.
    "SET enable_seqscan = off; SET jit = off; SET plan_cache_mode = force_custom_plan"
)


def sqlite_engine(path: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        # The driver must not begin transactions, because `Database.write` does that itself.
        connect_args={"isolation_level": None, "timeout": 60},
        max_overflow=-1,
        pool_use_lifo=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.executescript(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;"
            "PRAGMA cache_size = -8000; PRAGMA wal_autocheckpoint = 4000;"
            "PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = OFF"
        )

    return engine


def postgres_engine(url: str, size: int) -> Engine:
    try:
        address = make_url(url).set(drivername="postgresql+psycopg")
    except (ArgumentError, ValueError):
        raise BadInput("database: not a valid URL. Write postgresql://user@host/name.") from None
    try:
        engine = create_engine(
            address.set(query=_CLIENT_SETTINGS | dict(address.query)),
            pool_pre_ping=True,
            pool_size=size,
            max_overflow=-1,  # `Database` limits the number of connections.
            pool_use_lifo=True,
        )
    except ImportError:
        raise missing_extra("PostgreSQL", "postgres") from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute(_SERVER_SETTINGS)
        for setting in ("idle_in_transaction_session_timeout", "tcp_user_timeout"):
            connection.execute(f"SET {setting} = {FROZEN_AFTER * 1000}")
        connection.commit()

    return engine


def shares_sessions(engine: Engine) -> bool:
    """Tells whether a pooler hands one PostgreSQL session to several clients in turn.

    An advisory lock belongs to a session. A client that is lent another's session can take that
    client's locks too, so the locks would exclude nobody. No pooler says what mode it is in, so
    this watches which sessions two clients get. It bypasses the engine, whose SET commands would
    stay in force on sessions that are later lent to others.
    """
    arguments, options = engine.dialect.create_connect_args(engine.url)

    def connect() -> Any:
        return engine.dialect.connect(*arguments, **options, autocommit=True)

    def session_of(client: Any) -> int:
        return int(client.execute("SELECT pg_backend_pid()", prepare=False).fetchone()[0])

    with connect() as first:
        if session_of(first) == first.info.backend_pid:
            # The process id from the handshake is the real one, so there is no pooler.
            return False
        with connect() as second:
            firsts, seconds = set(), set()
            for _ in range(3):
                firsts |= {session_of(first), session_of(first)}
                seconds |= {session_of(second), session_of(second)}
    return len(firsts) > 1 or len(seconds) > 1 or firsts == seconds
