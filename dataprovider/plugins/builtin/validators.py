"""Plugins that validate a file on its own, without looking at any other file."""

import os
from typing import Self

from pydantic import model_validator

from dataprovider.content import images, mime
from dataprovider.errors import Problem
from dataprovider.formats.options import Size, require_in_order
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl


class Readable(Plugin, name="readable"):
    """Requires a regular file that can be opened."""

    @hookimpl
    def validate_file(self, file: File) -> None:
        if not os.access(file.location, os.R_OK):
            # This raises the system's own OSError, after which later runs try the file again.
            file.open().close()


class FileSize(Plugin, name="size"):
    """Rejects a file that is smaller than `min` or larger than `max`."""

    min: Size = 0
    max: Size | None = None

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        require_in_order(self.min, self.max)
        return self

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        if file.size < self.min:
            return f"{file.size} bytes is below the minimum of {self.min}"
        if self.max is not None and file.size > self.max:
            return f"{file.size} bytes is above the maximum of {self.max}"
        return None


class MimeType(Plugin, name="mime_type"):
    """Rejects a file whose content is not of the declared type, or of one in `accept`."""

    _calls_other_code = True
    accept: list[str] = []

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        expected = list(filter(None, [file.declared_mime_type, *self.accept]))
        if not expected:
            raise Problem("declare a `mime_type` for this kind of file, or set `accept`")
        with file.open() as stream:
            found = mime.detect(stream.fileno())
        if any(mime.satisfies(found, wanted) for wanted in expected):
            return None
        return f"its content is {found}, not {' or '.join(expected)}"


class Image(Plugin, name="image"):
    """Rejects an image that does not decode to its end."""

    _calls_other_code = True

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        with file.open() as stream:
            try:
                images.decoded(stream)
            except Problem as problem:
                return str(problem)
        return None
