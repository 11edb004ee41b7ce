"""The files by which scans know what dataprovider itself has written, for this site or another."""

import os

STORAGE_MARKER = ".dataprovider-storage"
STATE_MARKER = ".dataprovider-state"
MOVED_MARKER = ".dataprovider-moved"
SET_ASIDE = ".dataprovider-aside-"  # starts the name of a source for the moment before it goes
SPOOL = ".dataprovider-spool"  # in the work folder, for downloads
ALL = ".dataprovider-*"


def is_storage_or_state(folder: str) -> bool:
    def has(name: str) -> bool:
        return os.access(f"{folder}/{name}", os.F_OK)

    # A state folder has no marker until a program that writes one has opened it.
    return has(STORAGE_MARKER) or has(STATE_MARKER) or (has("dataprovider.db") and has("turn"))


def is_closed_to_scans(folder: str) -> bool:
    return is_storage_or_state(folder) or os.access(f"{folder}/{MOVED_MARKER}", os.F_OK)


def is_spooled(path: str) -> bool:
    return f"/{SPOOL}/" in path
