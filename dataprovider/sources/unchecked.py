"""Finds out the facts that a server's listing lacks: a link's target, or a size and a time.

A web server's listing rounds sizes and times, so each of its files takes a request of its own. If a
file is old and its row shows a time of day, the answer is cached on the disk, in a file of "notes"
for each folder. It is used for as long as the file's row in the listing stays the same.
"""

import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from dataprovider.clock import NANOSECONDS
from dataprovider.content.checksums import fingerprint
from dataprovider.formats import json
from dataprovider.sources.protocols.connection import file_item
from dataprovider.sources.source import LINK_TO_A_FOLDER, LINK_TO_NOTHING, Item, Sort

_TIME_OF_DAY = re.compile(r"\d:\d\d")
# The answer for a file younger than this many seconds is not cached. The file may change again
# within the minute that its row shows, and the server's clock may differ from ours by more.
_YOUNG = 3600


def resolved(
    items: list[Item], look: Callable[[str], Item], notes: Path, threads: int
) -> list[Item]:
    """Returns a folder's items, with each LINK or UNCHECKED one replaced by a look at it.

    `look` takes an item's name, and is called from up to `threads` threads at once.
    """
    open_questions = [item for item in items if item.sort in (Sort.LINK, Sort.UNCHECKED)]
    if not open_questions:
        return items
    noted = _read(notes)
    answers = {
        item: file_item(item.name, *noted[key])
        for item in open_questions
        if (key := _key_of(item)) in noted
    }
    unknown = [item for item in open_questions if item not in answers]
    pool = ThreadPoolExecutor(threads)
    try:
        looks = pool.map(lambda item: _looked_at(item, look), unknown)
        for item, answer in zip(unknown, looks, strict=True):
            answers[item] = answer
    finally:
        pool.shutdown(cancel_futures=True)
        lasting = {
            _key_of(item): [answer.size, answer.mtime_ns // NANOSECONDS]
            for item, answer in answers.items()
            if _will_show_a_change(item, answer)
        }
        if lasting != noted:
            _write(notes, lasting)
    return [answers.get(item, item) for item in items]


def _looked_at(item: Item, look: Callable[[str], Item]) -> Item:
    try:
        found = look(item.name)
    except FileNotFoundError:
        is_a_link = item.sort == Sort.LINK
        remark = LINK_TO_NOTHING if is_a_link else "it is listed, but the server does not have it"
        return Item(item.name, Sort.OTHER, remark=remark)
    except ConnectionError:
        raise
    except OSError as error:
        return Item(item.name, Sort.UNREADABLE, remark=error.strerror or str(error))
    if found.sort == Sort.FOLDER and item.sort == Sort.LINK:
        return Item(item.name, Sort.OTHER, remark=LINK_TO_A_FOLDER)
    return found._replace(name=item.name)


def _will_show_a_change(listed: Item, found: Item) -> bool:
    """Returns whether writing the file again would change its row, so that caching is safe."""
    is_old = 0 < found.mtime_ns / NANOSECONDS < time.time() - _YOUNG
    return is_old and _TIME_OF_DAY.search(listed.remark) is not None


def _key_of(listed: Item) -> str:
    return fingerprint(f"{listed.name}\0{listed.remark}")


def _read(notes: Path) -> dict[str, list[int]]:
    with suppress(OSError, ValueError):
        return dict(json.loads(notes.read_bytes()))
    return {}


def _write(notes: Path, facts: dict[str, list[int]]) -> None:
    with suppress(OSError):  # The notes are only a cache, so a failure does no harm.
        notes.parent.mkdir(parents=True, exist_ok=True)
        (unfinished := notes.with_suffix(f".{os.getpid()}")).write_bytes(json.dumps(facts))
        unfinished.replace(notes)
