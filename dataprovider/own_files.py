"""The files by which scans know what dataprovider itself has written, for this site or another."""

import os
import zlib

# Every storage has this identity file at its root.
STORAGE_IDENTITY = ".dataprovider-storage"
# These two empty files keep scans out of a state folder, and out of the target of a `move`.
STATE_KEEP_OUT = ".dataprovider-state"
MOVED_KEEP_OUT = ".dataprovider-moved"
SET_ASIDE = ".dataprovider-aside-"  # starts the name of a source for the moment before it goes
SPOOL = ".dataprovider-spool"  # in the work folder, for downloads
RECEIPT_ENDING = ".receipt.json"
ALL = ".dataprovider-*"


def unfinished_name_for(location: str) -> str:
    """Returns where a file is written before it takes its name. Scans pass over it there."""
    folder, _, name = location.rpartition("/")
    return f"{folder}/.dataprovider-writing-{zlib.crc32(os.fsencode(name)):08x}"


def is_spooled(path: str) -> bool:
    return f"/{SPOOL}/" in path
