"""Something that an audit or a rebuild found wrong."""

from dataclasses import dataclass

from dataprovider.archive import layout
from dataprovider.errors import cause

DISPUTED = (
    "two records of this version disagree, and no checksum tells which is right. Remove the wrong "
    "one, then run `dataprovider rebuild` and `dataprovider verify --repair`"
)


@dataclass
class Finding:
    aip: str | None
    storage: str
    file: str | None  # its key
    problem: str  # missing, altered, unreadable, disputed, stray, offline or unavailable
    detail: str = ""
    repaired: bool = False

    @property
    def is_damage(self) -> bool:
        """Whether a repair may help."""
        return self.problem in ("missing", "altered") or (
            self.problem == "unreadable" and self.aip is not None
        )


def unreadable_record(key: str, error: Exception) -> str:
    risk = (
        "a source that is still there may be archived again"
        if layout.is_deletion(key)
        else "its files are kept"
    )
    return (
        f"{cause(error)[:300]}. Unless another storage has it, restore it from a backup and "
        f"rebuild: until then, {risk}"
    )
