"""A file in the ledger, and a product."""

from dataclasses import dataclass
from typing import NamedTuple

from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.acquisition.tables import files, products
from dataprovider.bus.messages import Answer
from dataprovider.content.checksums import fingerprint
from dataprovider.db.records import Records
from dataprovider.names import as_line, last_part

AT_ONCE = 0.0  # a due time that holds even if the clock steps back


@dataclass(slots=True)
class Entry:
    """One content of one path.

    A path has at most one ACQUIRED entry, which is in a product, and one newer entry, which is not
    there yet. Older ones are SUPERSEDED.
    """

    id: int | None
    chain: str
    kind: str
    root: str
    path: str
    size: int
    mtime_ns: int
    ctime_ns: int
    seen_at: float  # when it was first seen with this size and these times
    session: str
    state: str = FileState.IN_PROGRESS
    error: str | None = None
    due: float | None = None  # when to look at it again
    attempts: int = 0
    product: str | None = None
    checksum: str | None = None
    data_type: str | None = None
    mime_type: str | None = None
    width: int | None = None
    height: int | None = None
    removed: bool = False  # by post-processing

    @property
    def name(self) -> str:
        return last_part(self.path)

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns

    def key(self, is_reference: bool) -> str:
        """What the archive keeps of it: its name and bytes, and for a reference its place."""
        return fingerprint(f"{self.checksum}{self.path if is_reference else self.name}")


class Transition(NamedTuple):
    at: float
    state: str
    sip_state: str
    note: str


@dataclass(slots=True)
class Product:
    """`contents`, `sent` and `archived` are sets of file keys, sorted and joined by spaces."""

    id: int | None
    name: str
    chain: str
    session: str
    run: int  # the last run of its chain that worked on it
    state: str = ProductState.ACQUIRING
    sip_state: str = SipState.NOT_SCHEDULED
    changed_at: float = 0
    history: str = ""  # a line for each transition, with tabs between its fields
    error: str | None = None  # set exactly while something has failed
    missing: str | None = None  # kinds of file, one on each line
    contents: str = ""  # when it was last complete
    sent: str = ""  # in the last request
    archived: str = ""  # in the last request that succeeded
    is_update: bool = False
    request_id: str | None = None
    sent_at: float | None = None
    answer: str | None = None  # the SIP state that the last request has reached
    sip_id: str | None = None
    held_until: float | None = None  # for optional files
    due: float | None = None  # when to generate its SIP, post-process it or flag it as overdue
    claim: str | None = None
    sip: bytes | None = None

    def record(self, now: float, note: str) -> None:
        self.changed_at = now
        self.history += f"{now:.3f}\t{self.state}\t{self.sip_state}\t{as_line(note)}\n"

    def transitions(self) -> list[Transition]:
        lines = (line.split("\t") for line in self.history.split("\n")[:-1])
        return [Transition(float(at), state, sip, note) for at, state, sip, note in lines]

    @property
    def was_just_ingested(self) -> bool:
        """Whether nothing has happened to it since SUCCESS."""
        return self.history.endswith(f"\t{as_line(self.sip_id or Answer.SUCCESS)}\n")

    def log_fields(self) -> dict[str, str | None]:
        named = {"chain": self.chain, "session": self.session, "product": self.name}
        return {**named, "requestId": self.request_id}

    def is_overdue(self, now: float) -> bool:
        return self.state == ProductState.ACQUIRING and (self.due is None or self.due <= now)


ENTRIES = Records(files, Entry)
PRODUCTS = Records(products, Product, write_only=["sip"])
