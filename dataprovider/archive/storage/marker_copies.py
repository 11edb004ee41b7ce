"""The state folder's copy of each marker, which speaks for a storage that is not mounted."""

import os
from contextlib import suppress
from pathlib import Path

from dataprovider.archive.storage.marker import Marker
from dataprovider.content.checksums import fingerprint


class MarkerCopies:
    """A copy is written after its marker, and so is never ahead of it. It may be missing."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "markers"

    def serials(self) -> dict[str, int]:
        found = {}
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError):
                marker = Marker.from_bytes(path.read_bytes())
                found[marker.storage] = marker.serial
        return found

    def keep(self, marker: Marker) -> None:
        if marker.serial > self.serials().get(marker.storage, 0):
            with suppress(OSError):  # the storage itself still tells
                self._folder.mkdir(exist_ok=True)
                unfinished = self._folder / fingerprint(marker.storage)
                unfinished.write_bytes(marker.to_bytes())
                os.replace(unfinished, unfinished.with_suffix(".json"))

    def drop(self, name: str) -> None:
        (self._folder / fingerprint(name)).with_suffix(".json").unlink(missing_ok=True)
