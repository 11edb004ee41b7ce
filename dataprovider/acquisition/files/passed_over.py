"""What a scan notices of the things that it does not take."""

from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.config.chain import Chain
from dataprovider.names import below, last_part
from dataprovider.plugins.globs import Globs


class PassedOver:
    """For one scan path of one kind of file."""

    def __init__(self, chain: Chain, kind: str, root: str) -> None:
        self._chain, self._name, self._kind, self._root = chain, kind, chain.files[kind], root
        self._ignore = Globs(self._kind.ignore)
        self._matching_folder: str | None = None
        self.ignored = 0  # files that its glob matches, and `ignore` leaves out
        self.example: str | None = None

    def note(self, path: str, is_folder: bool) -> None:
        if is_folder and (self._matching_folder or not self._kind.glob):
            return
        if not self._kind.may_take(self._root, path):
            return
        if is_folder:
            self._matching_folder = path
        elif self._is_left_out(path):
            self.ignored, self.example = self.ignored + 1, self.example or path

    def _is_left_out(self, path: str) -> bool:
        relative = below(path, self._root) or ""
        is_taken = any(kind.folder_around(self._root, path) for kind in self._chain.files.values())
        return self._ignore.match(last_part(path), relative) and not (is_taken or is_litter(path))

    def hint(self) -> str | None:
        """For a scan that found no file."""
        return self._matching_folder and (
            f"The glob of {self._name} matches no file, only folders such as "
            f"{self._matching_folder}. To take each as a product, write `folders` for `glob`."
        )
