"""Lists and counts products, files and sessions, and gives the JSON form of each."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import inspect
from sqlalchemy.orm import defer
from sqlmodel import col, func, select
from sqlmodel.sql.expression import SelectOfScalar

from dataprovider import clock
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import AT_ONCE, TrackedProduct
from dataprovider.acquisition.run import MOST_NAMED, SessionTotals
from dataprovider.acquisition.states import FAILED_FILE_STATES, SipState
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats import json, long_lists
from dataprovider.formats.json import Json
from dataprovider.names import as_text, spellings
from dataprovider.oais import file_tree
from dataprovider.places import url_of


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
    put_off: bool = False  # This selects archived products whose post-processing was put off.
    undated: bool = False  # This selects products for which the plugins have found no time.
    overdue: bool = False  # This selects products that have waited too long for a file.

    def of_products(self) -> list[queries.Condition]:
        where = self._common(TrackedProduct, TrackedProduct.changed_at)
        # The index has `sip_state` before `state`, so a filter on `state` needs one on both.
        if self.sip_states or self.states:
            where.append(col(TrackedProduct.sip_state).in_(self.sip_states or list(SipState)))
        if self.failed:
            where.append(col(TrackedProduct.error).is_not(None))
        if self.undated:
            where.append(col(TrackedProduct.undated).is_not(None))
            where.append(col(TrackedProduct.sip_state).in_([SipState.SUBMITTED, SipState.INGESTED]))
        if self.overdue:
            where.append(col(TrackedProduct.sip_state) == SipState.NOT_SCHEDULED)
            where.append(func.coalesce(col(TrackedProduct.due), 0) <= time.time())
        if self.put_off:
            where.append(col(TrackedProduct.sip_state) == SipState.INGESTED)
            where += [col(TrackedProduct.due) > AT_ONCE, col(TrackedProduct.wanted_by).is_(None)]
        return where

    def of_files(self) -> list[queries.Condition]:
        where = self._common(Entry, Entry.seen_at)
        if self.sip_states:
            named = select(col(TrackedProduct.name)).where(
                col(TrackedProduct.sip_state).in_(self.sip_states)
            )
            where.append(col(Entry.product).in_(named))
        if self.product is not None:
            where.append(col(Entry.product) == self.product)
        if self.failed:
            where.append(col(Entry.state).in_(FAILED_FILE_STATES))
        return where

    def _common(
        self, model: type[TrackedProduct] | type[Entry], time: float
    ) -> list[queries.Condition]:
        where = []
        if self.chain is not None:
            where.append(col(model.chain) == self.chain)
        if self.session is not None:
            where.append(col(model.session) == self.session)
        if self.states:
            where.append(col(model.state).in_(self.states))
        if self.after is not None:
            where.append(col(time) >= self.after)
        return where


class StateCounts(NamedTuple):
    states: Counter[str]
    sip_states: Counter[str]


def count_states(db: Database, selection: Selection) -> StateCounts:
    keys = (col(TrackedProduct.sip_state), col(TrackedProduct.state))
    query = select(*keys, func.count()).where(*selection.of_products()).group_by(*keys)
    counts = StateCounts(Counter(), Counter())
    for sip_state, state, count in db.rows(query):
        counts.states[state] += count
        counts.sip_states[sip_state] += count
    return counts


def count_products(db: Database, selection: Selection) -> int:
    return queries.count(db, TrackedProduct, *selection.of_products())


def count_files(db: Database, selection: Selection) -> int:
    return queries.count(db, Entry, *selection.of_files())


def count_files_by_session(
    db: Database, chain: str, sessions: list[str]
) -> dict[str, Counter[str]]:
    """Returns how many files of each of these sessions are in each state."""
    keys = (col(Entry.session), col(Entry.state))
    own = select(*keys, func.count()).where(col(Entry.chain) == chain, keys[0].in_(sessions))
    found = {session: Counter[str]() for session in sessions}
    for session, state, count in db.rows(own.group_by(*keys)):
        found[session][state] = count
    return found


def count_failed(db: Database, chain: str, session: str | None = None) -> int:
    failed = Selection(chain, session, failed=True)
    return count_products(db, failed) + count_files(db, failed)


def products_query() -> SelectOfScalar[TrackedProduct]:
    """Returns a query for products that does not load their SIPs, which may be large."""
    return select(TrackedProduct).options(
        defer(inspect(TrackedProduct, raiseerr=True).attrs.sip.class_attribute)
    )


def named_like(db: Database, part: str | None) -> list[queries.Condition]:
    return [queries.containing(db, TrackedProduct, "name", part)] if part else []


def with_a_file_named_like(db: Database, part: str) -> queries.Condition:
    """Returns the condition that a product's name has this part, or one of its files' paths has.

    The scan path does not count as a part of a file's path.
    """
    below_the_root = func.substr(col(Entry.path), func.length(col(Entry.root)) + 1)
    fits = (
        queries.containing(db, Entry, "path", part),
        below_the_root.icontains(part, autoescape=True),
    )
    of_files = col(TrackedProduct.name).in_(select(col(Entry.product)).where(*fits))
    return queries.containing(db, TrackedProduct, "name", part) | of_files


def all_products(db: Database, selection: Selection) -> Iterator[TrackedProduct]:
    return db.stream(products_query().where(*selection.of_products()).order_by(TrackedProduct.name))


def all_files(db: Database, selection: Selection) -> Iterator[Entry]:
    return db.stream(select(Entry).where(*selection.of_files()).order_by(col(Entry.id)))


def find_product(db: Database, name_or_id: str | int) -> TrackedProduct | None:
    column = TrackedProduct.id if isinstance(name_or_id, int) else TrackedProduct.name
    forms = [name_or_id] if isinstance(name_or_id, int) else spellings(name_or_id)
    found = (
        product
        for form in forms
        for product in db.find(select(TrackedProduct).where(column == form))
    )
    return next(found, None)


def files_of(db: Database, product: TrackedProduct) -> list[Entry]:
    entries = all_files(db, Selection(product=product.name))
    return [entry for entry in entries if entry.chain == product.chain]


def sip_json(product: TrackedProduct) -> Json | None:
    return json.loads(product.sip) if product.sip else None


def sip_in_brief(product: TrackedProduct) -> Json | None:
    """Returns the product's last SIP, or None. A long list of files is cut to its first few."""
    sip: Json | None = long_lists.loads(product.sip) if product.sip else None
    is_long = isinstance(listed := file_tree.contents_of(sip), json.LongList)
    return file_tree.with_contents(sip, listed[:MOST_NAMED]) if sip and is_long else sip


def product_json(product: TrackedProduct, now: float) -> Json:
    return {
        "name": product.name,
        "chain": product.chain,
        "session": product.session,
        "state": product.state,
        "sipState": product.sip_state,
        "sipId": product.sip_id,
        "error": product.error and as_text(product.error),
        "missing": list(product.missing),
        "overdue": product.is_overdue(now),
        "dismissal": product.dismissal,
        "sourcesWantedBy": product.wanted_by,
        "putOff": product.why_post_processing_waits,
        "undated": product.undated,
        "requestId": product.request_id,
        "lastUpdate": clock.iso(product.changed_at),
    }


def file_json(entry: Entry) -> Json:
    return {
        "path": as_text(entry.path),
        "url": url_of(entry.path),
        "chain": entry.chain,
        "kind": entry.kind,
        "session": entry.session,
        "state": entry.state,
        "product": entry.product,
        "error": entry.error and as_text(entry.error),
        "size": entry.real_size,
        "checksum": entry.checksum,
    } | (
        {"fileCount": entry.found.files, "leftOut": entry.found.left_out} if entry.is_folder else {}
    )


def sessions_json(
    db: Database, chain: str | None, name: str | None = None, window: slice = slice(0, None)
) -> Iterator[Json]:
    """Yields sessions, the newest first. A product counts in the last session that changed it."""
    query = (
        select(SessionTotals)
        .where(*_of_sessions(chain, name))
        .order_by(col(SessionTotals.id).desc())
    )
    for row in db.stream(query.slice(window.start, window.stop)):
        states, sip_states = count_states(db, Selection(row.chain, row.name))
        yield {
            "chain": row.chain,
            "session": row.name,
            "started": clock.iso(row.started),
            "scanned": row.scanned,
            "acquired": row.acquired,
            "ingested": sip_states[SipState.INGESTED],
            "failed": count_failed(db, row.chain, row.name),
            "states": dict(states),
            "sipStates": dict(sip_states),
        }


def count_sessions(db: Database, chain: str | None, name: str | None = None) -> int:
    return queries.count(db, SessionTotals, *_of_sessions(chain, name))


def _of_sessions(chain: str | None, name: str | None) -> list[queries.Condition]:
    given = ((col(SessionTotals.chain), chain), (col(SessionTotals.name), name))
    return [column == value for column, value in given if value is not None]
