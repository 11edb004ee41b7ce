"""The markers and checksum files beside a file, noted so that each vouches for one delivery."""

import os
from contextlib import suppress

from dataprovider.config.chain import Chain
from dataprovider.plugins.arguments import companion_stamp


def endings_of(chain: Chain, kind: str) -> list[str]:
    """Those that the kind's validators say are their business."""
    steps = chain.validators + chain.files[kind].validators if kind in chain.files else []
    declared = (name for step in steps for name in step.declared("ignored_names"))
    return [name[1:] for name in declared if name.startswith("*.")]


def companions_of(location: str, endings: list[str]) -> str | None:
    stamps = []
    for stem in dict.fromkeys((location, os.path.splitext(location)[0])) if endings else ():
        for ending in endings:
            with suppress(OSError):
                stamps.append(companion_stamp(os.stat(stem + ending)))
    return " ".join(stamps) if endings else None
