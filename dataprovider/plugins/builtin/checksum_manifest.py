"""The plugin for a manifest that is a plain list of checksums, such as MD5SUMS."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import AfterValidator

from dataprovider.errors import Problem
from dataprovider.formats import checksum_lists, text
from dataprovider.names import folders_above, last_part
from dataprovider.plugins import globs
from dataprovider.plugins.arguments import File, Listed, NotYet
from dataprovider.plugins.hooks import Plugin, hookimpl

_ALGORITHM = r"(md5|sha-?(1|224|256|384|512))"
_USUAL_NAME = re.compile(
    rf"({_ALGORITHM}sums?|checksums?)(\.txt|\.csv)?|[^/]*[._-]{_ALGORITHM}(sums?)?(\.txt)?",
    re.IGNORECASE,
)
# This matches the start of an absolute Windows path: a drive letter or a network share.
_ON_WINDOWS = re.compile(r"[A-Za-z]:/|//")


class Checksums(Plugin, name="checksums"):
    """Checks a folder against its MD5SUMS, SHA256SUMS or the like, or the lists in `names`."""

    names: list[Annotated[str, AfterValidator(globs.checked)]] = []

    @hookimpl
    def list_contents(self, folder: File, files: Mapping[str, File]) -> Iterator[Listed]:
        chosen = globs.Globs(self.names)
        lists = [
            path
            for path in files
            if (chosen.match(last_part(path), path) if self.names else _USUAL_NAME.fullmatch(path))
        ]
        if not lists:
            raise NotYet(" or ".join(self.names) or "MD5SUMS or SHA256SUMS")
        for path in sorted(lists):
            yield from listed_in(files[path], path, folder, files)


def listed_in(
    checksum_list: File, label: str, folder: File, files: Mapping[str, File]
) -> Iterator[Listed]:
    """Yields the entries of a list of checksums, with paths that are relative to `folder`.

    `label` is the list's own path in the folder. Raises NotYet if the list is still empty.
    """
    with checksum_list.open() as stream:
        data = text.read_limited(stream, label, checksum_lists.LARGEST)
    if not (lines := list(checksum_lists.parse(data, label))):
        raise NotYet(f"{label} (it is still empty)")
    # A checksum with no path is for the file that the list is named after: `a.bin` for `a.bin.md5`.
    own = os.path.splitext(checksum_list.name)[0]
    if own == folder.name and not all(line.path for line in lines):
        raise Problem(f"{label} has a checksum with no path, and a folder needs one for each file")
    written = [_with_slashes(line.path or own, files) for line in lines]
    base = _base(written, folder.name, files)
    paths = [path.removeprefix(base) for path in written]
    is_named = all(line.path for line in lines)
    start = _start(label, paths, files) if is_named else os.path.dirname(label)
    for line, path in zip(lines, paths, strict=True):
        if (inner := os.path.join(start, path)) != label:
            yield Listed(inner, None, line.algorithm, line.checksum, label)


def _start(label: str, paths: list[str], files: Mapping[str, File]) -> str:
    """Returns the folder that a list's paths are relative to.

    That is the list's own folder, unless more of the files are found from a folder above it.
    """

    def fit(start: str) -> int:
        return sum(os.path.normpath(os.path.join(start, path)) in files for path in paths)

    return max([*folders_above(label), ""], key=fit)


def _with_slashes(path: str, files: Mapping[str, File]) -> str:
    """Turns Windows backslashes into slashes, unless a file has the path just as it is written."""
    path = path.removeprefix("./")
    return path if path in files else path.rstrip().replace("\\", "/").removeprefix("./")


def _base(paths: list[str], name: str, files: Mapping[str, File]) -> str:
    """Returns the prefix to remove from paths that were written from outside the folder.

    `name` is the folder's name. The prefix that finds the most files is chosen, and may be empty.
    """
    bases = [""]
    for above in folders_above(paths[0]):
        is_the_folder = last_part(above) == name or _ON_WINDOWS.match(f"{above}/")
        if is_the_folder and all(path.startswith(f"{above}/") for path in paths):
            bases.append(f"{above}/")

    def fit(base: str) -> tuple[int, bool, int]:
        found = sum(path.removeprefix(base) in files for path in paths)
        return found, last_part(base[:-1]) == name, len(base)

    return max(bases, key=fit)
