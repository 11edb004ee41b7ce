"""Guards for the metadata readers.

A damaged file can make a library ask for all the memory, or read zeros where data is missing.
"""

import resource
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from dataprovider import calls
from dataprovider.errors import Problem, missing_extra
from dataprovider.plugins.arguments import File

MOST_MEMORY = 512 * 1024**2  # A reader may use this much on top of the worker's current memory.

_USUAL = resource.getrlimit(resource.RLIMIT_DATA)


class NotRead(Problem):
    """A file was not read because of a limit, a missing extra or a missing part.

    The message is complete, so it is shown as it is and not as a report of a damaged file.
    """


@contextmanager
def confined() -> Iterator[None]:
    """Silences warnings during the block and, in a worker on Linux, limits its memory."""
    before = resource.getrlimit(resource.RLIMIT_DATA)
    _confine()
    try:
        # The libraries' warnings are of no use to operators.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


def _confine() -> None:
    with suppress(OSError, ValueError):  # Only Linux reports the memory in use this way.
        pages = int(Path("/proc/self/statm").read_bytes().split()[5])
        limit = pages * resource.getpagesize() + MOST_MEMORY
        if calls.is_in_a_worker() and not 0 <= _USUAL[0] < limit:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, _USUAL[1]))


def library(name: str, for_format: str = "this format", extra: str = "science") -> Any:
    """Imports a library of an extra. Raises NotRead if it is not installed.

    The memory limit is lifted during the import, so memory that the library reserves as it loads
    does not count against the reader.
    """
    if sys.modules.get(name):
        return import_module(name)
    is_confined = resource.getrlimit(resource.RLIMIT_DATA) != _USUAL
    resource.setrlimit(resource.RLIMIT_DATA, _USUAL)
    try:
        return import_module(name)
    except ImportError:
        raise NotRead(str(missing_extra(f"Reading {for_format}", extra))) from None
    finally:
        if is_confined:
            _confine()


def require_size(file: File, needed: int) -> None:
    """Raises Problem if the file has fewer than `needed` bytes.

    Most libraries open a truncated file without complaint, and read zeros for the missing part.
    """
    if file.size < needed:
        raise Problem(f"it is cut short: it has {file.size:,} bytes, and needs {needed:,}")
