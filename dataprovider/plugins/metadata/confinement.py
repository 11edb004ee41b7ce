"""Guards for readers. A damaged file can make a library ask for all memory, or read zeros."""

import resource
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from dataprovider import calls
from dataprovider.errors import Problem, missing_extra
from dataprovider.plugins.arguments import File

MOST_MEMORY = 512 * 1024**2  # beyond what the worker has already

_USUAL = resource.getrlimit(resource.RLIMIT_DATA)


class NotRead(Problem):
    """For a reason that says all: a limit, a missing extra, or a missing part."""


@contextmanager
def confined() -> Iterator[None]:
    before = resource.getrlimit(resource.RLIMIT_DATA)
    _confine()
    try:
        with warnings.catch_warnings(action="ignore"):  # libraries' remarks are not for operators
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


def _confine() -> None:
    with suppress(OSError, ValueError):  # only Linux says how much is in use
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        limit = pages * resource.getpagesize() + MOST_MEMORY
        if calls.is_in_a_worker() and not 0 <= _USUAL[0] < limit:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, _USUAL[1]))


def library(name: str, for_format: str = "this format") -> Any:
    """One of the extra `science`. What it reserves as it loads does not count."""
    is_confined = resource.getrlimit(resource.RLIMIT_DATA) != _USUAL
    resource.setrlimit(resource.RLIMIT_DATA, _USUAL)
    try:
        return import_module(name)
    except ImportError:
        raise NotRead(str(missing_extra(f"Reading {for_format}", "science"))) from None
    finally:
        if is_confined:
            _confine()


def require_size(file: File, needed: int) -> None:
    """Most libraries open a file that is cut short, and read zeros from what is missing."""
    if file.size < needed:
        raise Problem(f"it is cut short: it has {file.size:,} bytes, and needs {needed:,}")
