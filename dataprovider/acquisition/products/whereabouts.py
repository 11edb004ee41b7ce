"""Where a product's files are now: still there, gone, or moved with the whole site."""

import os
from collections.abc import Set
from contextlib import suppress
from typing import NamedTuple

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.names import below, is_within
from dataprovider.places import is_remote


class Disk(NamedTuple):
    """What a look at the disk has shown of a product's files."""

    gone: Set[str]  # paths
    moved_roots: Set[str]  # scan paths that are neither configured nor there any more
    downloaded: Set[str] = frozenset()  # These have left their server, and the spool has them.


class Whereabouts:
    def __init__(self, config: Config, chain: str, stop: Stop) -> None:
        self._roots, self._site_folder = config.chain(chain).all_roots, str(config.folder)
        self._sources = Sources(config, chain, stop)

    def follow_the_site(self, members: list[Entry]) -> list[Entry]:
        """Gives files the paths that they have since the site moved. Returns those it changed."""
        moved = []
        for entry in members:
            if entry.root in self._roots or is_remote(entry.root):
                continue
            relative = below(entry.path, entry.root)
            if relative and not os.path.isdir(entry.root) and (root := self._now_at(entry.root)):
                entry.root, entry.path = root, os.path.join(root, relative)
                moved.append(entry)
        return moved

    def look_at(self, members: list[Entry]) -> Disk:
        gone = [entry for entry in members if self._has_gone(entry)]
        unused = {entry.root for entry in gone if entry.root not in self._roots}
        return Disk(
            {entry.path for entry in gone},
            {root for root in unused if not os.path.isdir(root)},
            {entry.path for entry in gone if self._has_a_copy(entry)},
        )

    def _has_a_copy(self, entry: Entry) -> bool:
        file = entry.as_file()
        file.size = entry.real_size
        return self._sources[entry.root].has_a_copy(file)

    def _now_at(self, old_root: str) -> str | None:
        """The one scan path that lies in the site's folder as this one lay in another."""
        inside = ((root, below(root, self._site_folder)) for root in self._roots)
        alike = [
            root for root, relative in inside if relative and old_root.endswith(f"/{relative}")
        ]
        return alike[0] if len(alike) == 1 and not is_within(old_root, self._site_folder) else None

    def _has_gone(self, entry: Entry) -> bool:
        """A file counts as gone if the chain no longer looks there, but not if its disk is away."""
        if entry.state != FileState.ACQUIRED:
            return False
        if entry.root not in self._roots and not any(
            is_within(entry.path, it) for it in self._roots
        ):
            return True
        with suppress(OSError):
            return self._sources[entry.root].look(entry.path) is None
        return False
