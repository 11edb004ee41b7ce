"""Records the companions of a file: the markers and checksum files that lie beside it.

The ledger keeps their stamps (size, times and the like), so that each companion validates only one
delivery.
"""

from dataprovider.config.chain import Chain
from dataprovider.sources import companion_files
from dataprovider.sources.source import Item, Sort, Source


def endings_of(chain: Chain, kind: str) -> list[str]:
    """Returns the endings of the companions that the kind's validators use, such as `.md5`."""
    steps = chain.validators + chain.files[kind].validators if kind in chain.files else []
    declared = (name for step in steps for name in step.declared("ignored_names"))
    return [name[1:] for name in declared if name.startswith("*.")]


def companions_of(location: str, endings: list[str]) -> str | None:
    """Returns the stamps of a local file's companions as one text. None if `endings` is empty."""
    found = companion_files.beside(location, endings)
    return " ".join(companion_files.stamp_of(status) for _, status in found) if endings else None


def companions_at(source: Source, locations: list[str], endings: list[str]) -> dict[str, Item]:
    """Returns the companions that the files have on their source, keyed by companion location."""
    possible = {
        path for location in locations for path in companion_files.possible(location, endings)
    }
    return {
        path: item for path, item in source.as_listed(possible).items() if item.sort == Sort.FILE
    }


def stamps_at(source: Source, locations: list[str], endings: list[str]) -> dict[str, str]:
    """Returns the text that `companions_of` would give for each file, without any download."""
    found = companions_at(source, locations, endings)
    return {
        location: " ".join(
            companion_files.stamp_of(source.status_of(path, found[path]))
            for path in companion_files.possible(location, endings)
            if path in found
        )
        for location in locations
    }
