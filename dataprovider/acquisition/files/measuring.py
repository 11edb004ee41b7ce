"""One pass over a file, for its checksums, its type and its dimensions."""

import os
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from dataprovider.batches import Stop
from dataprovider.config.chain import FileKind
from dataprovider.content import checksums, images, mime
from dataprovider.plugins.arguments import File


class Measured(NamedTuple):
    checksums: dict[str, str]
    mime_type: str
    dimensions: tuple[int, int] | None


def measure(file: File, kind: FileKind, algorithms: Collection[str], stop: Stop) -> Measured | None:
    """None if the file is no longer as it was found."""
    descriptor, _ = checksums.open_regular(file.location)
    try:
        content = checksums.chunks(partial(os.read, descriptor), stop)
        found = checksums.checksums_of(content, algorithms)
        mime_type = kind.mime_type or _detected_type(descriptor)
        is_image = images.may_be_image(mime_type, kind.type)
        dimensions = images.dimensions(file.open) if is_image else None
        after = File.of(file.location, file.root, os.fstat(descriptor))
    finally:
        os.close(descriptor)
    return Measured(found, mime_type, dimensions) if after.stamp == file.stamp else None


def _detected_type(descriptor: int) -> str:
    os.lseek(descriptor, 0, os.SEEK_SET)
    return mime.detect(descriptor)
