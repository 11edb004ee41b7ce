"""Keeps two things about plugin calls for operators: the slow calls, and failures' tracebacks.

A call's "subject" is the path, or the name of the product, that it works on.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Text
from sqlmodel import Field, col, delete, func, select

from dataprovider import clock
from dataprovider.calls import Call
from dataprovider.content.checksums import fingerprint
from dataprovider.db import claims
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.errors import Unavailable
from dataprovider.formats.json import Json
from dataprovider.names import as_text

_MOST_TRACEBACKS, _LONGEST_TRACEBACK = 1000, 20_000


class LongCall(TableModel, table=True):
    __tablename__ = "long_calls"

    # This is a claim (see `db/claims.py`), so the row counts only while its process lives.
    token: str = Field(primary_key=True, sa_type=Text)
    chain: str | None = None
    plugin: str
    subject: str
    started: float


_long_calls = Rows(LongCall)


class KeptTraceback(TableModel, table=True):
    __tablename__ = "tracebacks"

    id: int | None = row_id()
    subject: str = word()  # This is a fingerprint of the subject, not its text.
    text: str


@contextmanager
def showing(db: Database, chain: str | None, call: Call, started: float) -> Iterator[None]:
    """Lists the call among the long calls until the block ends."""

    def forget(token: str) -> None:
        with db.session() as session:
            session.exec(delete(LongCall).where(col(LongCall.token) == token))

    with claims.holding(db, _long_calls.c.token, free=forget) as token:
        with db.session() as session:
            session.add(
                LongCall(
                    token=token,
                    chain=chain,
                    plugin=call.plugin,
                    subject=call.subject,
                    started=started,
                )
            )
        try:
            yield
        finally:
            with suppress(Unavailable):
                forget(token)


def long_calls(db: Database, now: float) -> list[Json]:
    return [
        {
            "chain": call.chain,
            "plugin": call.plugin,
            "subject": as_text(call.subject),
            "started": clock.iso(call.started),
            "seconds": round(now - call.started),
        }
        for call in db.find(select(LongCall).order_by(col(LongCall.started)))
        if claims.is_alive(db, call.token)
    ]


def keep_tracebacks(db: Database, by_subject: dict[str, str]) -> None:
    """Saves the tracebacks, and drops all but the newest `_MOST_TRACEBACKS` of the table."""
    with db.session(is_private=True) as session:
        for subject, text in list(by_subject.items())[-_MOST_TRACEBACKS:]:
            session.add(KeptTraceback(subject=_key(subject), text=text[-_LONGEST_TRACEBACK:]))
        last = session.exec(select(func.max(KeptTraceback.id))).one() or 0
        session.exec(delete(KeptTraceback).where(col(KeptTraceback.id) <= last - _MOST_TRACEBACKS))


def traceback_of(db: Database, subjects: list[str]) -> str | None:
    """Returns the newest traceback of any of these subjects, or None if none is kept."""
    own = col(KeptTraceback.subject).in_(list(map(_key, subjects)))
    text = db.scalar(select(KeptTraceback.text).where(own).order_by(col(KeptTraceback.id).desc()))
    return text and as_text(text)


def _key(subject: str) -> str:
    return fingerprint(as_text(subject))
