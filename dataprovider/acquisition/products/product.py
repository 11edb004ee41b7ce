"""A product, as acquisition keeps track of it."""

from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Index
from sqlmodel import Field

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.states import ProductState, SipState
from dataprovider.content.checksums import fingerprint
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, Packed, TableModel, row_id, sparse_index, word

PUT_OFF = "post-processing waits"  # This starts the note in the history that says why.
AT_ONCE = 0.0  # a due time that holds even if the clock steps back

FileKeys = tuple[str, ...]  # a set of files: the sorted keys of their entries


def digest_of(keys: FileKeys) -> str:
    """Stored records hold it, so its recipe must not change."""
    return fingerprint(" ".join(keys))


class Transition(NamedTuple):
    at: float
    state: str
    sip_state: str
    note: str


class _History(JsonList):
    cache_ok = True

    def all_loaded(self, texts: Iterable[str | None]) -> list[tuple[Transition, ...]]:
        return [tuple(map(Transition._make, it)) for it in super().all_loaded(texts)]


class TrackedProduct(TableModel, table=True):
    """Only `lifecycle` changes its state. The properties name the states that span columns."""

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
    )

    id: int | None = row_id()
    name: str = Field(unique=True)
    chain: str
    session: str
    run: int  # the last run of its chain that worked on it
    state: str = word(ProductState.ACQUIRING)
    sip_state: str = word(SipState.NOT_SCHEDULED)
    changed_at: float = 0
    history: tuple[Transition, ...] = Field(default=(), sa_type=_History)  # the latest ones
    dropped_transitions: int = 0  # those before them
    error: str | None = None  # set exactly while something has failed
    dismissal: str | None = None  # why an operator has given up its failure
    missing: tuple[str, ...] = Field(default=(), sa_type=JsonList, nullable=True)  # kinds, paths
    contents: FileKeys = Field(default=(), sa_type=JsonList)  # when it was last complete
    sent: FileKeys = Field(default=(), sa_type=JsonList)  # in the last request
    archived: FileKeys = Field(default=(), sa_type=JsonList)  # in the last request that succeeded
    is_update: bool = False
    is_redescribed: bool = False  # since its files last changed
    request_id: str | None = word()
    repeats: str | None = word()  # the first request for the same files, if it had no answer
    sent_at: float | None = None
    observed_from: float | None = None  # with the next: as the last request says
    observed_to: float | None = None
    answer: str | None = word()  # the SIP state that the last request has reached
    sip_id: str | None = None
    origin: str | None = word()  # the request that began its line of versions, if one has
    wanted_by: str | None = None  # the chain for which its sources are kept
    held_until: float | None = None  # for optional files
    due: float | None = None  # when to generate its SIP, post-process it, or flag a long wait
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
        """Whether the last request made a version, which may have been deleted since."""
        return self.answer in (SipState.INGESTED, SipState.DELETED)

    @property
    def has_sent_its_files(self) -> bool:
        """Whether the last request listed the same files as the product now has."""
        return self.sent == self.contents

    @property
    def has_moved_on(self) -> bool:
        """Whether something has happened to the product since its last request."""
        return self.sip_state != self.answer

    @property
    def is_ready_for_its_sip(self) -> bool:
        """Whether it is complete, and waits neither for an optional file nor for an answer."""
        return self.sip_state == SipState.SCHEDULED and self.due == AT_ONCE

    @property
    def is_being_sent_again(self) -> bool:
        """Whether its request had no answer in time, and the repeat is yet to be made."""
        return self.sip_state == SipState.SCHEDULED and bool(self.error) and self.has_sent_its_files

    @property
    def awaits_post_processing(self) -> bool:
        return self.sip_state == SipState.INGESTED and self.due is not None

    @property
    def keeps_sources_for_another_chain(self) -> bool:
        return self.awaits_post_processing and self.wanted_by is not None

    @property
    def why_post_processing_waits(self) -> str | None:
        """This is set while post-processing has been tried, and is put off."""
        if not self.awaits_post_processing or self.due == AT_ONCE or self.wanted_by:
            return None
        notes = (transition.note for transition in reversed(self.history))
        return next((note for note in notes if note.startswith(PUT_OFF)), PUT_OFF)

    def left_out_of_its_sip(self, members: Iterable[Entry]) -> list[Entry]:
        """Returns the files that plugins have taken out of the last SIP, where that can be told."""
        if not self.sip or b'"ref":' in self.sip:
            return []
        sip = self.sip.lower()
        return [it for it in members if not it.is_folder and f'"{it.checksum}"'.encode() not in sip]

    @property
    def is_stuck(self) -> bool:
        """Whether it has failed or lacks a file, and so may be dismissed."""
        return bool(self.error) or self.sip_state == SipState.NOT_SCHEDULED

    @property
    def is_flagged_overdue(self) -> bool:
        return self.sip_state == SipState.NOT_SCHEDULED and self.due is None

    def is_overdue(self, now: float) -> bool:
        return self.sip_state == SipState.NOT_SCHEDULED and (self.due is None or self.due <= now)


products = Rows(TrackedProduct, write_only=["sip"])

WithFiles = tuple[TrackedProduct, list[Entry]]
