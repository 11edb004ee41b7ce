"""Recognises the places where dataprovider itself writes, which a chain's scans must not enter."""

import errno
import os
from functools import cached_property

from dataprovider.config.settings import Config
from dataprovider.places import Places
from dataprovider.sources.source import Source


class OwnPlaces:
    """The storages, state folder and output folders in chains.yaml, as seen from one scan path.

    Other such places, such as another site's storage, are recognised by the `Source`, from a file
    in them such as the identity file.
    """

    def __init__(self, config: Config, chain: str, root: str) -> None:
        self._config, self._chain, self._root = config, config.chain(chain), root
        self._holds_receipts: dict[str, bool] = {}

    def require_outside(self, source: Source) -> None:
        """Raises OSError if the scan path cannot be listed, or is in a storage or state folder."""
        source.check_root()
        if Places(self._storages_and_state).around(self._root):
            raise OSError(errno.EPERM, "It leads into the state folder or a storage")
        if folder := source.storage_around(self._root):
            raise OSError(errno.EPERM, f"{folder} is a site's storage or state folder")

    def is_closed(self, folder: str) -> bool:
        return folder in self._closed

    def is_a_receipt(self, location: str) -> bool:
        """Returns whether a file that has a receipt's name is in any chain's receipts folder."""
        if (folder := os.path.dirname(location)) not in self._holds_receipts:
            self._holds_receipts[folder] = self._receipts.around(folder) is not None
        return self._holds_receipts[folder]

    @cached_property
    def _storages_and_state(self) -> list[str]:
        return self._config.own_places_seen_from(self._chain.remote_paths.get(self._root))

    @cached_property
    def _closed(self) -> Places:
        # Chains may share a folder, so each also keeps out of what its neighbours write there.
        neighbours = [
            chain for chain in self._config.chains.values() if chain.overlaps(self._chain)
        ]
        scanned = Places(root for chain in neighbours for root in chain.all_roots)
        written = (place for chain in neighbours for place in chain.output_places())
        return Places(
            [*self._storages_and_state, *(place for place in written if place not in scanned)]
        )

    @cached_property
    def _receipts(self) -> Places:
        return Places(filter(None, (chain.receipts for chain in self._config.chains.values())))
