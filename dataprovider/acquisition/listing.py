"""Lists of products, files and sessions, and how each is shown in JSON."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Table, func, select

from dataprovider import clock
from dataprovider.acquisition.records import ENTRIES, PRODUCTS, Entry, Product
from dataprovider.acquisition.states import FAILED_FILE_STATES, SipState
from dataprovider.acquisition.tables import files, products, sessions
from dataprovider.db import rows
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import as_text, file_url


@dataclass(frozen=True)
class Selection:
    """Filters for products and for files. A file has the SIP state of its product."""

    chain: str | None = None
    session: str | None = None
    states: Sequence[str] = ()
    sip_states: Sequence[str] = ()
    after: float | None = None
    product: str | None = None
    failed: bool = False

    def of_products(self) -> list[rows.Condition]:
        where = self._common(products, "changed_at")
        if self.sip_states or self.states:  # the index reaches `state` only through `sip_state`
            where.append(products.c.sip_state.in_(self.sip_states or list(SipState)))
        if self.failed:
            where.append(products.c.error.is_not(None))
        return where

    def of_files(self) -> list[rows.Condition]:
        where = self._common(files, "seen_at")
        if self.sip_states:
            named = select(products.c.name).where(products.c.sip_state.in_(self.sip_states))
            where.append(files.c.product.in_(named))
        if self.product is not None:
            where.append(files.c.product == self.product)
        if self.failed:
            where.append(files.c.state.in_(FAILED_FILE_STATES))
        return where

    def _common(self, table: Table, time: str) -> list[rows.Condition]:
        where = []
        if self.chain is not None:
            where.append(table.c.chain == self.chain)
        if self.session is not None:
            where.append(table.c.session == self.session)
        if self.states:
            where.append(table.c.state.in_(self.states))
        if self.after is not None:
            where.append(table.c[time] >= self.after)
        return where


def named_like(db: Database, part: str | None) -> list[rows.Condition]:
    return [rows.containing(db, products, "name", part)] if part else []


def all_products(db: Database, selection: Selection) -> Iterator[Product]:
    query = PRODUCTS.query.where(*selection.of_products()).order_by(products.c.name)
    return map(PRODUCTS.of, db.stream(query))


def all_files(db: Database, selection: Selection) -> Iterator[Entry]:
    query = ENTRIES.query.where(*selection.of_files()).order_by(files.c.id)
    return map(ENTRIES.of, db.stream(query))


def find_product(db: Database, name_or_id: str | int) -> Product | None:
    column = products.c.id if isinstance(name_or_id, int) else products.c.name
    return next(map(PRODUCTS.of, db.rows(PRODUCTS.query.where(column == name_or_id))), None)


def files_of(db: Database, product: Product) -> list[Entry]:
    entries = all_files(db, Selection(product=product.name))
    return [entry for entry in entries if entry.chain == product.chain]


def sip_of(db: Database, product: Product) -> Json | None:
    sip = db.scalar(select(products.c.sip).where(products.c.id == product.id))
    return json.loads(sip) if sip else None


def product_json(product: Product, now: float) -> Json:
    return {
        "name": product.name,
        "chain": product.chain,
        "session": product.session,
        "state": product.state,
        "sipState": product.sip_state,
        "sipId": product.sip_id,
        "error": product.error and as_text(product.error),
        "missing": product.missing.split("\n") if product.missing else [],
        "overdue": product.is_overdue(now),
        "requestId": product.request_id,
        "lastUpdate": clock.iso(product.changed_at),
    }


def file_json(entry: Entry) -> Json:
    return {
        "path": as_text(entry.path),
        "url": file_url(entry.path),
        "chain": entry.chain,
        "kind": entry.kind,
        "session": entry.session,
        "state": entry.state,
        "product": entry.product,
        "error": entry.error and as_text(entry.error),
        "size": entry.size,
        "checksum": entry.checksum,
    }


def sessions_json(
    db: Database, chain: str | None, name: str | None = None, window: slice = slice(0, None)
) -> Iterator[Json]:
    """Sessions, the newest first. A product counts in the last session that changed it."""
    query = select(sessions).where(*_of_sessions(chain, name)).order_by(sessions.c.id.desc())
    for row in db.stream(query.slice(window.start, window.stop)):
        own = (products.c.chain == row.chain, products.c.session == row.name)
        keys = (products.c.state, products.c.sip_state)
        counts = select(*keys, func.count(), func.count(products.c.error)).where(*own)
        states: Counter[str] = Counter()
        sip_states: Counter[str] = Counter()
        failed = rows.count(db, files, *Selection(row.chain, row.name, failed=True).of_files())
        for state, sip_state, count, errors in db.rows(counts.group_by(*keys)):
            states[state] += count
            sip_states[sip_state] += count
            failed += errors
        yield {
            "chain": row.chain,
            "session": row.name,
            "started": clock.iso(row.started),
            "scanned": row.scanned,
            "acquired": row.acquired,
            "ingested": sip_states[SipState.INGESTED],
            "failed": failed,
            "states": dict(states),
            "sipStates": dict(sip_states),
        }


def count_sessions(db: Database, chain: str | None, name: str | None = None) -> int:
    return rows.count(db, sessions, *_of_sessions(chain, name))


def _of_sessions(chain: str | None, name: str | None) -> list[rows.Condition]:
    given = ((sessions.c.chain, chain), (sessions.c.name, name))
    return [column == value for column, value in given if value is not None]
