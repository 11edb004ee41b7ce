"""What a scan notices, beside the files that it takes."""

from dataclasses import dataclass, field

MOST_EXAMPLES = 3


@dataclass
class ScanNotes:
    """For one scan path of one kind of file."""

    kind: str
    lists_all: bool = False  # that is left out, and not only examples
    problems: list[tuple[str, str]] = field(default_factory=list)  # paths, and why they failed
    rescan_at: float | None = None  # when a file that a scan plugin waits for will have settled
    too_old: int = 0
    set_aside: list[str] = field(default_factory=list)
    left_out_count: int = 0
    left_out: list[tuple[str, str]] = field(default_factory=list)  # paths, and why
    matching_folder: str | None = None

    @property
    def wants_a_reason(self) -> bool:
        return self.lists_all or len(self.left_out) < MOST_EXAMPLES

    def leave_out(self, path: str, reason: str) -> None:
        self.left_out_count += 1
        self.left_out += [(path, reason)] if self.wants_a_reason else []

    def hint(self) -> str | None:
        """For a scan that found no file."""
        return self.matching_folder and (
            f"The glob of {self.kind} matches no file, only folders such as "
            f"{self.matching_folder}. To take each as a product, write `folders` for `glob`."
        )
