"""The markers and checksum files beside a file, noted so that each vouches for one delivery."""

from dataprovider.config.chain import Chain
from dataprovider.sources import companion_files
from dataprovider.sources.source import Item, Sort, Source


def endings_of(chain: Chain, kind: str) -> list[str]:
    """Those that the kind's validators say are their business."""
    steps = chain.validators + chain.files[kind].validators if kind in chain.files else []
    declared = (name for step in steps for name in step.declared("ignored_names"))
    return [name[1:] for name in declared if name.startswith("*.")]


def companions_of(location: str, endings: list[str]) -> str | None:
    found = companion_files.beside(location, endings)
    return " ".join(companion_files.stamp_of(it) for _, it in found) if endings else None


def companions_at(source: Source, locations: list[str], endings: list[str]) -> dict[str, Item]:
    """Returns the companions that the files have on their source, by their own locations."""
    possible = {path for it in locations for path in companion_files.possible(it, endings)}
    return {path: it for path, it in source.as_listed(possible).items() if it.sort == Sort.FILE}


def stamps_at(source: Source, locations: list[str], endings: list[str]) -> dict[str, str]:
    """Returns what `companions_of` would note for each file, with no download."""
    found = companions_at(source, locations, endings)
    return {
        location: " ".join(
            companion_files.stamp_of(source.status_of(path, found[path]))
            for path in companion_files.possible(location, endings)
            if path in found
        )
        for location in locations
    }
