"""Where a product's files are now: still there, gone, or moved with the whole site."""

import os
from collections.abc import Set
from contextlib import suppress
from typing import NamedTuple

from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.sources.remote import Remote
from dataprovider.acquisition.states import FileState
from dataprovider.batches import current_stop
from dataprovider.config.chain import Chain
from dataprovider.names import below, is_remote, is_within


class Disk(NamedTuple):
    """What a look at the disk has shown of a product's files."""

    gone: Set[str]  # paths
    moved_roots: Set[str]  # scan paths that are neither configured nor there any more


class Whereabouts:
    def __init__(self, chain: Chain, site_folder: str) -> None:
        self._roots, self._site_folder = chain.all_roots, site_folder
        self._remote_paths = chain.remote_paths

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
        return Disk({entry.path for entry in gone}, {it for it in unused if not os.path.isdir(it)})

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
        if settings := self._remote_paths.get(entry.root):
            with suppress(OSError):
                return Remote(settings, current_stop()).look(entry.path) is None
        return not os.path.exists(entry.path) and os.path.isdir(entry.root)
