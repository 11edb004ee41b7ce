"""Decides where each file of an AIP goes in the folder that it is restored to.

A file's *source* is the path that it was acquired from. *Namesakes* are files with the same name.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain, count
from typing import NamedTuple

from dataprovider.archive import collections
from dataprovider.archive.record import Record, StoredFile
from dataprovider.config.settings import Config
from dataprovider.names import below, folders_above, from_text, last_part, path_of
from dataprovider.oais import file_tree
from dataprovider.oais.acquired import AcquiredProduct
from dataprovider.own_files import SPOOL

_MADE_BY_A_PLUGIN = re.compile(r"/work/products/[0-9a-f]{24}/")

_IN_THE_SPOOL = re.compile(rf".*?/{re.escape(SPOOL)}/[0-9a-f]{{24}}")
# This pairs each file with a path.
Placed = list[tuple[StoredFile, str]]


class Arrangement(NamedTuple):
    files: Placed
    empty_folders: list[str]


def arranged(record: Record, config: Config, as_sources: bool = False) -> Arrangement:
    """Returns a relative path for each of a version's files and empty folders.

    Normally a file gets its path in its product. The files are laid out as their sources were if
    `as_sources` is set, or if there are namesakes and no file has such a path.
    """
    empty = list(map(from_text, file_tree.empty_folders(record.aip)))
    if not as_sources and len(file_tree.contents_of(record.aip)) == 1:
        return Arrangement(by_own_paths(record), empty)  # A lone file has no namesake.
    sources = _sources(record)
    has_paths = any(file.path for file in record.files)
    has_namesakes = len({file.exact_name for file, _ in sources}) < len(sources)
    if not as_sources and (has_paths or not has_namesakes):
        return Arrangement(by_own_paths(record), empty)
    base = _base(record, config, [source for _, source in sources if source])
    wanted = [(file, below(source, base) or file.exact_name) for file, source in sources]
    above = {
        file.path.partition("/")[0]: path.removesuffix(file.path)
        for file, path in wanted
        if file.path and f"/{path}".endswith(f"/{file.path}")
    }
    empty = [above.get(path.partition("/")[0], "") + path for path in empty]
    return Arrangement(_kept_apart(wanted), empty)


def by_own_paths(record: Record) -> Placed:
    return _kept_apart([(file, file.path or file.exact_name) for file in record.files])


def unplaced_twins(record: Record, placed: Placed) -> list[str]:
    """Returns the names of the files that the AIP lists more often than they are restored.

    Format 1 kept only one source for files with the same name and bytes.
    """
    objects = (entry["dataObject"] for entry in file_tree.contents_of(record.aip))
    listed = Counter(
        (data_object["filename"], data_object["checksum"].lower(), data_object["regardsDataType"])
        for data_object in objects
    )
    restored = Counter((file.filename, file.checksum) for file, _ in placed)
    return [traits[0] for traits, times in listed.items() if 0 < restored[traits[:2]] < times]


def _sources(record: Record) -> Placed:
    """Pairs each file with the path of its source, or with "" if that is not known.

    A file that lay in two folders is listed twice.
    """
    told, twins = AcquiredProduct.in_metadata(record.metadata), defaultdict(list)
    if told:
        for acquired in told.files:
            twins[last_part(acquired.path), acquired.checksum].append(acquired.path)
    found = []
    for file in record.files:
        source = os.path.normpath(path_of(file.source) or "")
        is_known = source.startswith("/") and not _MADE_BY_A_PLUGIN.search(source)
        own = os.path.join(os.path.dirname(source), file.exact_name) if is_known else ""
        others = twins.get((file.exact_name, file.checksum), ())
        found += [(file, path) for path in dict.fromkeys(others if own in others else [own])]
    return found


def _base(record: Record, config: Config, sources: list[str]) -> str:
    """Returns the folder that the restored paths are relative to.

    That is the innermost folder that holds all the sources, their scan paths where those are
    known, and the product's own folder.
    """
    told = AcquiredProduct.in_metadata(record.metadata)
    owner = config.chains.get(collections.chain_of(config, record))
    roots = {acquired.root for acquired in told.files} if told else set()
    roots = roots or set(map(str, owner.roots if owner else ()))
    roots |= {found[0] for source in sources if (found := _IN_THE_SPOOL.match(source))}
    folders = {os.path.dirname(source) for source in sources}
    used = [root for root in roots if any(below(f"{folder}/.", root) for folder in folders)]
    # A product's own folder stays a part of the path.
    owners = (
        source.removesuffix(file.path)
        for file in record.files
        if file.path and (source := path_of(file.source) or "").endswith(f"/{file.path}")
    )
    outer = [folder for folder in {*folders, *used, *owners} if folder.startswith("/")]
    return os.path.commonpath(outer) if outer else "/"


def _kept_apart(wanted: Placed) -> Placed:
    """Moves each file whose path clashes with another file or a folder into a numbered folder."""
    paths = {path for _, path in wanted}
    folders = {folder for path in paths for folder in folders_above(path)}
    taken, placed = set(folders), []
    for file, path in wanted:
        numbered = (f"files-{number}" for number in count(2))
        free = (
            f"{folder}/{path}"
            for folder in numbered
            if folder not in paths and folder not in folders
        )
        choices: Iterable[str] = chain([path], free)
        taken.add(chosen := next(choice for choice in choices if choice not in taken))
        placed.append((file, chosen))
    return placed
