"""What a source can do. A scan path is the root of one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dataprovider.acquisition.sources.tree import Tree
from dataprovider.acquisition.sources.whole_folders import WholeFolders
from dataprovider.batches import Stop
from dataprovider.plugins.arguments import File, Folder
from dataprovider.plugins.globs import Globs


@dataclass(frozen=True)
class ScanRules:
    root: str
    recursive: bool
    ignored: Globs
    off_limits: list[Path]  # folders not to enter
    report: Callable[[str, OSError], None]  # for what cannot be listed; the scan goes on
    on_set_aside: Callable[[str], None]  # for a file that a removal cut short has left
    on_folder: Callable[[str], None]  # for each that is not taken whole
    on_passed_over: Callable[[str, bool, str | None], None]  # is it a folder, and why if no rule
    stop: Stop
    whole_folders: WholeFolders | None = None  # if these are wanted, in place of files


class Source(Protocol):
    """It is made from `ScanRules`: a folder here, or on a server."""

    def files(self) -> Iterator[File]:
        """Every regular file below the root that the rules let in, or every such folder."""

    def files_at(self, paths: Iterable[str]) -> Iterator[File]:
        """What `files` would find at or below the given paths, or around them."""

    def folder_at(self, path: str, whole: WholeFolders) -> tuple[Folder, Tree]:
        """A folder as one item, and all that is in it."""
