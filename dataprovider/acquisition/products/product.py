"""The `products` table, in which acquisition keeps track of each product."""

from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Index
from sqlmodel import Field

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.states import ProductState, SipState
from dataprovider.content.checksums import fingerprint
from dataprovider.db.queries import Condition
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, Packed, TableModel, row_id, sparse_index, word

PUT_OFF = "post-processing waits"  # This starts the note in the timeline that says why.
AT_ONCE = 0.0  # As a due time, this stays in the past even if the clock steps back.

FileKeys = tuple[str, ...]  # A set of files is represented by the sorted keys of their entries.


def digest_of(keys: FileKeys) -> str:
    """Returns a hash of a set of files. Stored records hold it, so the formula must not change."""
    return fingerprint(" ".join(keys))


class Transition(NamedTuple):
    at: float
    state: str
    sip_state: str
    note: str


class _Timeline(JsonList):
    """The column type that loads a JSON list as `Transition` tuples."""

    cache_ok = True

    def all_loaded(self, texts: Iterable[str | None]) -> list[tuple[Transition, ...]]:
        return [tuple(map(Transition._make, timeline)) for timeline in super().all_loaded(texts)]


class TrackedProduct(TableModel, table=True):
    """One product. Only `lifecycle` changes its state.

    The properties give names to the states that depend on several columns.
    """

    __tablename__ = "products"
    __table_args__ = (
        Index("products_by_state", "chain", "sip_state", "state"),
        Index("products_of_session", "chain", "session"),
        Index("products_of_run", "chain", "run"),
        sparse_index("products_by_request", "request_id", where_set="request_id"),
        sparse_index("products_repeating", "repeats", where_set="repeats"),
        sparse_index("products_due", "chain", "sip_state", "due", where_set="due"),
        sparse_index("products_claimed", "claim", where_set="claim"),
        sparse_index("products_failed", "chain", "id", where_set="error"),
        sparse_index("products_undated", "chain", "sip_state", "run", where_set="undated"),
    )

    id: int | None = row_id()
    name: str = Field(unique=True)
    chain: str
    session: str
    run: int  # This is the number of the last run of its chain that worked on the product.
    state: str = word(ProductState.ACQUIRING)
    sip_state: str = word(SipState.NOT_SCHEDULED)
    changed_at: float = 0
    # Only the latest transitions are kept, and the older ones are counted.
    # This is its timeline. The column, like the member in JSON, has a released name.
    history: tuple[Transition, ...] = Field(default=(), sa_type=_Timeline)
    dropped_transitions: int = 0
    error: str | None = None  # This is set if, and only if, the product is failing.
    dismissal: str | None = None  # This is the reason that an operator gave to `dismiss`.
    # These are the kinds of file, and the paths in folders, that have not come.
    missing: tuple[str, ...] = Field(default=(), sa_type=JsonList, nullable=True)
    # These are the files that the product had when it was last complete.
    contents: FileKeys = Field(default=(), sa_type=JsonList)
    sent: FileKeys = Field(default=(), sa_type=JsonList)  # These are the files of the last request.
    # These are the files of the last request that succeeded.
    archived: FileKeys = Field(default=(), sa_type=JsonList)
    is_update: bool = False
    is_redescribed: bool = False  # This is set by `redescribe`, and cleared when the files change.
    request_id: str | None = word()
    # If the last request repeats an unanswered one, this is the id of the first for these files.
    repeats: str | None = word()
    sent_at: float | None = None
    # These two give the period of observation, as the last request states it.
    observed_from: float | None = None
    observed_to: float | None = None
    undated: str | None = None  # This says why that has none, if the chain's plugins look for one.
    answer: str | None = word()  # This is the SIP state that the last request has reached.
    sip_id: str | None = None
    # This is the id of the request that began the product's line of versions, in which each version
    # continues the previous one. If it is None, the next request begins a line.
    origin: str | None = word()
    wanted_by: str | None = None  # The source files are being kept for this other chain.
    held_until: float | None = None  # The SIP waits for optional files until this time.
    # This is when to generate the SIP, post-process the product, or flag a long wait.
    due: float | None = None
    # This is the token of the worker that has claimed the product: see `db/claims.py`.
    claim: str | None = word()
    sip: bytes | None = Field(default=None, sa_type=Packed)

    @property
    def digest(self) -> str:
        return digest_of(self.contents)

    def log_fields(self) -> dict[str, str | None]:
        named = {"chain": self.chain, "session": self.session, "product": self.name}
        return {**named, "requestId": self.request_id}

    @property
    def has_request_in_flight(self) -> bool:
        return self.answer in (SipState.SUBMITTED, SipState.WAITING_VERSIONING_MODE)

    @property
    def was_stored(self) -> bool:
        """Returns True if the last request made a version, even one that was later deleted."""
        return self.answer in (SipState.INGESTED, SipState.DELETED)

    @property
    def has_sent_its_files(self) -> bool:
        """Returns True if the last request listed the files that the product has at present."""
        return self.sent == self.contents

    @property
    def has_moved_on(self) -> bool:
        """Returns True if `sip_state` is not the last request's state, as after a new delivery."""
        return self.sip_state != self.answer

    @property
    def is_ready_for_its_sip(self) -> bool:
        """Returns True if the product is complete, and waits for no optional file or answer."""
        return self.sip_state == SipState.SCHEDULED and self.due == AT_ONCE

    @property
    def is_being_sent_again(self) -> bool:
        """Returns True if the last request had no answer in time, and is about to be repeated."""
        return self.sip_state == SipState.SCHEDULED and bool(self.error) and self.has_sent_its_files

    @property
    def awaits_post_processing(self) -> bool:
        return self.sip_state == SipState.INGESTED and self.due is not None

    @property
    def keeps_sources_for_another_chain(self) -> bool:
        return self.awaits_post_processing and self.wanted_by is not None

    @property
    def why_post_processing_waits(self) -> str | None:
        """Returns why post-processing was tried and put off, or None if it was not."""
        if not self.awaits_post_processing or self.due == AT_ONCE or self.wanted_by:
            return None
        notes = (transition.note for transition in reversed(self.history))
        return next((note for note in notes if note.startswith(PUT_OFF)), PUT_OFF)

    def left_out_of_its_sip(self, members: Iterable[Entry]) -> list[Entry]:
        """Returns the files that plugins took out of the last SIP.

        The result is empty if the SIP is not loaded, or only refers to a SIP that is kept
        elsewhere.
        """
        if not self.sip or b'"ref":' in self.sip:
            return []
        sip = self.sip.lower()
        return [
            entry
            for entry in members
            if not entry.is_folder and f'"{entry.checksum}"'.encode() not in sip
        ]

    @property
    def is_stuck(self) -> bool:
        """Returns True if the product has failed or lacks a file, and so may be dismissed."""
        return bool(self.error) or self.sip_state == SipState.NOT_SCHEDULED

    @property
    def is_flagged_overdue(self) -> bool:
        return self.sip_state == SipState.NOT_SCHEDULED and self.due is None

    def is_overdue(self, now: float) -> bool:
        return self.sip_state == SipState.NOT_SCHEDULED and (self.due is None or self.due <= now)


products = Rows(TrackedProduct, write_only=["sip"])

WithFiles = tuple[TrackedProduct, list[Entry]]


def kept_for_others(chain: str) -> list[Condition]:
    """Returns the SQL conditions for the products whose sources are kept for another chain."""
    is_due_some_time = (products.c.sip_state == SipState.INGESTED, products.c.due >= AT_ONCE)
    return [products.c.chain == chain, *is_due_some_time, products.c.wanted_by.is_not(None)]
