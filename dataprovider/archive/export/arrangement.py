"""Where each file of an AIP goes in the folder that it is restored to."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain, count
from typing import NamedTuple

from dataprovider.archive.record import Record, StoredFile
from dataprovider.config.settings import Config
from dataprovider.names import below, folders_above, from_text, last_part, path_of
from dataprovider.oais import file_tree
from dataprovider.oais.acquired import AcquiredProduct
from dataprovider.own_files import SPOOL

_MADE_BY_A_PLUGIN = re.compile(r"/work/products/[0-9a-f]{24}/")

_IN_THE_SPOOL = re.compile(rf".*?/{re.escape(SPOOL)}/[0-9a-f]{{24}}")
Placed = list[tuple[StoredFile, str]]


class Arrangement(NamedTuple):
    files: Placed
    empty_folders: list[str]


def arranged(record: Record, config: Config, as_sources: bool = False) -> Arrangement:
    """By each file's path in its product. Namesakes that have none lie as their sources lay."""
    empty = list(map(from_text, file_tree.empty_folders(record.aip)))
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
    """Format 1 kept one source for files with the same name and bytes. These are their names."""
    objects = (entry["dataObject"] for entry in file_tree.contents_of(record.aip))
    listed = Counter(
        (it["filename"], it["checksum"].lower(), it["regardsDataType"]) for it in objects
    )
    restored = Counter((file.filename, file.checksum) for file, _ in placed)
    return [it[0] for it, times in listed.items() if 0 < restored[it[:2]] < times]


def _sources(record: Record) -> Placed:
    """Each file with where it lay, or with "". One that lay in two folders is there twice."""
    told, twins = AcquiredProduct.in_metadata(record.metadata), defaultdict(list)
    for acquired in told.files if told else ():
        twins[last_part(acquired.path), acquired.checksum].append(acquired.path)
    found = []
    for file in record.files:
        source = os.path.normpath(path_of(file.source) or "")
        is_known = source.startswith("/") and not _MADE_BY_A_PLUGIN.search(source)
        own = os.path.join(os.path.dirname(source), file.exact_name) if is_known else ""
        others = twins.get((file.exact_name, file.checksum), ())
        found += [(file, it) for it in dict.fromkeys(others if own in others else [own])]
    return found


def _base(record: Record, config: Config, sources: list[str]) -> str:
    """Their scan path, where that is known, or else the innermost folder that holds them all."""
    told = AcquiredProduct.in_metadata(record.metadata)
    owner = config.chains.get(config.name_now(record.metadata["sessionOwner"]))
    roots = {it.root for it in told.files} if told else set()
    roots = roots or set(map(str, owner.roots if owner else ()))
    roots |= {found[0] for source in sources if (found := _IN_THE_SPOOL.match(source))}
    folders = {os.path.dirname(source) for source in sources}
    used = [root for root in roots if any(below(f"{it}/.", root) for it in folders)]
    # A product's own folder stays a part of the path.
    owners = (
        source.removesuffix(file.path)
        for file in record.files
        if file.path and (source := path_of(file.source) or "").endswith(f"/{file.path}")
    )
    outer = [it for it in {*folders, *used, *owners} if it.startswith("/")]
    return os.path.commonpath(outer) if outer else "/"


def _kept_apart(wanted: Placed) -> Placed:
    """Files that would still be in each other's way go into numbered folders."""
    paths = {path for _, path in wanted}
    folders = {folder for path in paths for folder in folders_above(path)}
    taken, placed = set(folders), []
    for file, path in wanted:
        numbered = (f"files-{number}" for number in count(2))
        free = (f"{it}/{path}" for it in numbered if it not in paths and it not in folders)
        choices: Iterable[str] = chain([path], free)
        taken.add(chosen := next(it for it in choices if it not in taken))
        placed.append((file, chosen))
    return placed
