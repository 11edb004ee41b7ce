"""Finds out whether a product's files are still there, have gone, or have moved with the site."""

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


class Presence(NamedTuple):
    """The result of looking for a product's files, on the disk or on their servers."""

    gone: Set[str]  # These are the paths of the ACQUIRED files that have gone.
    moved_roots: Set[str]  # These scan paths are not in chains.yaml, and do not exist.
    downloaded: Set[str] = frozenset()  # These have left their server, and the spool has them.


class Whereabouts:
    def __init__(self, config: Config, chain: str, stop: Stop) -> None:
        self._roots, self._site_folder = config.chain(chain).all_roots, str(config.folder)
        self._sources = Sources(config, chain, stop)

    def follow_the_site(self, members: list[Entry]) -> list[Entry]:
        """Corrects the paths of files after the site's folder has moved. Returns those entries."""
        moved = []
        for entry in members:
            if entry.root in self._roots or is_remote(entry.root):
                continue
            relative = below(entry.path, entry.root)
            if relative and not os.path.isdir(entry.root) and (root := self._now_at(entry.root)):
                entry.root, entry.path = root, os.path.join(root, relative)
                moved.append(entry)
        return moved

    def look_at(self, members: list[Entry]) -> Presence:
        gone = [entry for entry in members if self._has_gone(entry)]
        unused = {entry.root for entry in gone if entry.root not in self._roots}
        return Presence(
            {entry.path for entry in gone},
            {root for root in unused if not os.path.isdir(root)},
            {entry.path for entry in gone if self._has_a_copy(entry)},
        )

    def _has_a_copy(self, entry: Entry) -> bool:
        """Returns True if the spool has a download of the file."""
        file = entry.as_file()
        file.size = entry.real_size
        return self._sources[entry.root].has_a_copy(file)

    def _now_at(self, old_root: str) -> str | None:
        """Returns the scan path that `old_root` became when the site moved, or None if unsure.

        Exactly one scan path must match: `old_root` must end with its path below the site's folder.
        """
        inside = ((root, below(root, self._site_folder)) for root in self._roots)
        alike = [
            root for root, relative in inside if relative and old_root.endswith(f"/{relative}")
        ]
        return alike[0] if len(alike) == 1 and not is_within(old_root, self._site_folder) else None

    def _has_gone(self, entry: Entry) -> bool:
        """Returns True if an ACQUIRED file is missing, or lies outside the chain's scan paths.

        A file does not count as gone while its disk or server cannot be reached.
        """
        if entry.state != FileState.ACQUIRED:
            return False
        if entry.root not in self._roots and not any(
            is_within(entry.path, root) for root in self._roots
        ):
            return True
        with suppress(OSError):
            return self._sources[entry.root].look(entry.path) is None
        return False
