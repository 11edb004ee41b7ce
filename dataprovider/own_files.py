"""Names the files that dataprovider itself writes, so that any site's scans can recognise them."""

import os
import zlib

# Every storage has this identity file at its root.
STORAGE_IDENTITY = ".dataprovider-storage"
# These two empty files keep scans out of a state folder, and out of the target of a `move`.
STATE_KEEP_OUT = ".dataprovider-state"
MOVED_KEEP_OUT = ".dataprovider-moved"
# A source is renamed with this prefix for the moment before it is removed.
SET_ASIDE = ".dataprovider-aside-"
SPOOL = ".dataprovider-spool"  # This folder, in the work folder, holds downloads.
RECEIPT_ENDING = ".receipt.json"
ALL = ".dataprovider-*"  # Scans ignore every name that matches this glob.


def unfinished_name_for(location: str) -> str:
    """Returns the temporary path at which a file is written. Scans ignore that path."""
    folder, _, name = location.rpartition("/")
    return f"{folder}/.dataprovider-writing-{zlib.crc32(os.fsencode(name)):08x}"


def is_spooled(path: str) -> bool:
    return f"/{SPOOL}/" in path
