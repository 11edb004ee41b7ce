"""The markers and checksum files beside a file, noted so that each vouches for one delivery."""

from dataprovider.acquisition.sources.connection import Item, Sort
from dataprovider.acquisition.sources.remote import Remote
from dataprovider.config.chain import Chain
from dataprovider.plugins import companion_files
from dataprovider.plugins.arguments import File


def endings_of(chain: Chain, kind: str) -> list[str]:
    """Those that the kind's validators say are their business."""
    steps = chain.validators + chain.files[kind].validators if kind in chain.files else []
    declared = (name for step in steps for name in step.declared("ignored_names"))
    return [name[1:] for name in declared if name.startswith("*.")]


def companions_of(location: str, endings: list[str]) -> str | None:
    found = companion_files.beside(location, endings)
    return " ".join(companion_files.stamp_of(it) for _, it in found) if endings else None


def on_the_server(
    remote: Remote, locations: list[str], endings: list[str]
) -> dict[str, list[File]]:
    """The companions of each. A listing is quicker than a look at each name that one may have."""
    listed: dict[str, Item] = {}
    for folder in {it.rpartition("/")[0] for it in locations} if endings else ():
        listed |= remote.items_in(folder)
    return {
        location: [
            remote.file_of(path, listed[path])
            for path in companion_files.possible(location, endings)
            if path in listed and listed[path].sort == Sort.FILE
        ]
        for location in locations
    }


def as_noted(companions: list[File]) -> str:
    """As `companions_of` their copies would be."""
    statuses = (companion_files.as_on_a_server(it.size, it.mtime_ns) for it in companions)
    return " ".join(map(companion_files.stamp_of, statuses))
