"""Reads a file in one pass, to find its checksums, its MIME type and its image dimensions."""

import os
from collections.abc import Collection
from typing import NamedTuple

from dataprovider import calls
from dataprovider.acquisition.context import ChainContext
from dataprovider.config.chain import FileKind
from dataprovider.content import checksums, images, mime
from dataprovider.errors import Problem
from dataprovider.plugins.arguments import File


class Measured(NamedTuple):
    checksums: dict[str, str]
    mime_type: str
    dimensions: tuple[int, int] | None


def measure(
    file: File,
    kind: FileKind,
    algorithms: Collection[str],
    context: ChainContext,
    known: dict[str, str] | None,
) -> Measured | None:
    """Returns the file's checksums, type and dimensions, or None if it has changed since the scan.

    `known` has any checksums that were computed during the download. They are not computed again.
    """
    with checksums.RegularFile(file.location) as opened:
        return measure_open(opened, file, kind, algorithms, context, known)


def measure_open(
    opened: checksums.RegularFile,
    file: File,
    kind: FileKind,
    algorithms: Collection[str],
    context: ChainContext,
    known: dict[str, str] | None,
) -> Measured | None:
    """Does as `measure` does, for a file that the caller has opened and not yet read."""
    descriptor, status = opened.descriptor, opened.status
    try:
        content = checksums.rest_of(descriptor, status.st_size, context.stop)
        lacking = (
            [algorithm for algorithm in algorithms if algorithm not in known]
            if known
            else algorithms
        )
        found = (
            context.config.quick_checks.checksums_of(content, lacking, file.size) if lacking else {}
        )
        mime_type = kind.mime_type or _detected_type(file, descriptor)
        is_image = images.may_be_image(mime_type, kind.type)
        dimensions = _dimensions(file) if is_image else None
        after = File.of(file.location, file.root, os.fstat(descriptor))
    except calls.Condemned as verdict:
        raise Problem(f"the reader of its type or dimensions failed: {verdict}") from None
    return (
        Measured((known or {}) | found, mime_type, dimensions)
        if after.stamp == file.stamp
        else None
    )


def needs_native_readers(kind: FileKind) -> bool:
    """Returns whether measuring files of this kind may call libmagic or Pillow, which can crash."""
    return not kind.mime_type or images.may_be_image(kind.mime_type, kind.type)


def _detected_type(file: File, descriptor: int) -> str:
    os.lseek(descriptor, 0, os.SEEK_SET)
    with calls.watched("libmagic", file.location):
        return mime.detect(descriptor)


def _dimensions(file: File) -> tuple[int, int] | None:
    with calls.watched("Pillow", file.location):
        return images.dimensions(file.open)
