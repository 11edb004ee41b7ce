"""The markers and checksum files beside a file, noted so that each vouches for one delivery."""

from dataprovider.config.chain import Chain
from dataprovider.plugins import companion_files


def endings_of(chain: Chain, kind: str) -> list[str]:
    """Those that the kind's validators say are their business."""
    steps = chain.validators + chain.files[kind].validators if kind in chain.files else []
    declared = (name for step in steps for name in step.declared("ignored_names"))
    return [name[1:] for name in declared if name.startswith("*.")]


def companions_of(location: str, endings: list[str]) -> str | None:
    found = companion_files.beside(location, endings)
    return " ".join(companion_files.stamp_of(it) for _, it in found) if endings else None
