"""What a scan notices, beside the files that it takes."""

from dataclasses import dataclass, field

from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.config.chain import Chain
from dataprovider.names import below, last_part
from dataprovider.plugins.globs import Globs


@dataclass
class ScanNotes:
    """For one scan path of one kind of file."""

    kind: str
    problems: list[tuple[str, str]] = field(default_factory=list)  # paths, and why they failed
    rescan_at: float | None = None  # when a file that a scan plugin waits for will have settled
    too_old: int = 0
    set_aside: list[str] = field(default_factory=list)
    ignored: int = 0  # files that its glob matches, and `ignore` leaves out
    first_ignored: str | None = None
    matching_folder: str | None = None

    def hint(self) -> str | None:
        """For a scan that found no file."""
        return self.matching_folder and (
            f"The glob of {self.kind} matches no file, only folders such as "
            f"{self.matching_folder}. To take each as a product, write `folders` for `glob`."
        )


class PassedOver:
    """Is told of each folder and each ignored file, and notes those that a user may have wanted."""

    def __init__(self, notes: ScanNotes, chain: Chain, root: str) -> None:
        self._notes, self._chain, self._root = notes, chain, root
        self._kind = chain.files[notes.kind]
        self._ignore = Globs(self._kind.ignore)

    def __call__(self, path: str, is_folder: bool) -> None:
        notes = self._notes
        if is_folder and (notes.matching_folder or not self._kind.glob):
            return
        if not self._kind.may_take(self._root, path):
            return
        if is_folder:
            notes.matching_folder = path
        elif self._is_left_out(path):
            notes.ignored, notes.first_ignored = notes.ignored + 1, notes.first_ignored or path

    def _is_left_out(self, path: str) -> bool:
        relative = below(path, self._root) or ""
        is_taken = any(kind.folder_around(self._root, path) for kind in self._chain.files.values())
        return self._ignore.match(last_part(path), relative) and not (is_taken or is_litter(path))
