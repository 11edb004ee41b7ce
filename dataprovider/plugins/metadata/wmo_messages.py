"""Reads the messages of a GRIB or BUFR file one by one, with ecCodes."""

import re
from collections.abc import Iterator
from typing import Any

from dataprovider.plugins.arguments import File
from dataprovider.plugins.metadata.confinement import library

# A bulletin's heading, or the length of a Fortran record, may come before the first message.
_LONGEST_HEADING = 256


def starts_with(kind: str, head: bytes) -> bool:
    """Tells whether a file's first message is of this kind, "GRIB" or "BUFR"."""
    start = rb"%b...[\x01-\x04]" % kind.encode()  # The last of these bytes is the edition.
    return bool(re.search(start, head[:_LONGEST_HEADING], re.DOTALL))


def eccodes() -> Any:
    return library("eccodes", "GRIB or BUFR", "meteo")


def messages(kind: str, file: File) -> Iterator[Any]:
    """Yields the handle of each message. It is valid only until the next is asked for."""
    codes = eccodes()
    product = codes.CODES_PRODUCT_GRIB if kind == "GRIB" else codes.CODES_PRODUCT_BUFR
    with file.path.open("rb") as stream:
        while (message := codes.codes_new_from_file(stream, product)) is not None:
            try:
                yield message
            finally:
                codes.codes_release(message)
