"""Something that an audit or a rebuild found wrong."""

from dataclasses import dataclass

DISPUTED = (
    "two records of this version disagree, and no checksum tells which is right. Remove the wrong "
    "one, then run `dataprovider rebuild` and `dataprovider verify --repair`"
)


@dataclass
class Finding:
    aip: str | None
    storage: str
    file: str | None  # its key
    problem: str  # missing, altered, unreadable, disputed, stray or unavailable
    detail: str = ""
    repaired: bool = False
