"""Plugins that validate a file by its companion: a checksum file or a marker beside it.

When a file is delivered again, a companion is "left over" if it came with the earlier delivery. A
marker that is left over does not count. A checksum file that is left over counts if it matches, and
otherwise the file waits for a new one.
"""

import re
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import Field

from dataprovider.clock import NANOSECONDS
from dataprovider.content import checksums
from dataprovider.errors import BadInput, Problem
from dataprovider.formats import checksum_lists
from dataprovider.formats.checksum_lists import ChecksumLine
from dataprovider.formats.text import decode
from dataprovider.names import composed
from dataprovider.own_files import is_spooled
from dataprovider.plugins.arguments import File, Listed, NotYet, content_of
from dataprovider.plugins.builtin.checksum_manifest import listed_in
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.sources import companion_files

_ALGORITHMS = {".md5": "MD5", ".sha256": "SHA-256"}
_DIGITS = {"MD5": 32, "SHA-256": 64}
_LONGEST_LEAD = 3600  # A companion may arrive this many seconds before its file.
_TIME_TO_WRITE = 2  # A companion may be incomplete for this many seconds after it changes.


def _companions(file: File, extensions: list[str]) -> list[Path]:
    """Returns the companions of this delivery or, if it has none, the left-over ones.

    Raises NotYet if the file has no companion at all.
    """
    endings = _in_both_cases(extensions)
    if not (found := [Path(path) for path, _ in companion_files.beside(file.location, endings)]):
        raise NotYet(f"waiting for {' or '.join(file.name + ending for ending in extensions)}")
    return [path for path in found if not _is_left_over(path, file)] or found


def _is_left_over(companion: Path, file: File) -> bool:
    """Returns whether the companion came with an earlier delivery of the file."""
    if not file.was_acquired_before:
        return False
    status = companion_files.status_of(companion)
    changed_ns = file.mtime_ns if is_spooled(file.location) else file.ctime_ns
    lead = (changed_ns - status.st_ctime_ns) / NANOSECONDS
    # If the earlier delivery's companions were not recorded, only the times can tell.
    if file._spent is None:
        return lead > 0
    return companion_files.is_among(status, file._spent, file.ctime_ns) or lead > _LONGEST_LEAD


def _in_both_cases(extensions: list[str]) -> list[str]:
    return [spelling for ending in extensions for spelling in (ending, ending.upper())]


def _globs(extensions: list[str]) -> list[str]:
    return [f"*{ending}" for ending in _in_both_cases(extensions)]


class ChecksumFile(Plugin, name="checksum_file"):
    """Checks a file, or the files of a folder, against the `.md5` or `.sha256` beside it."""

    @hookimpl
    def ignored_names(self) -> list[str]:
        return _globs(list(_ALGORITHMS))

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        companions = _companions(file, list(_ALGORITHMS))
        if file.is_folder:
            return None  # A folder's files are checked as they are read: see `list_contents`.
        try:
            listed = {path: _checksum_in(path, file) for path in companions}
        except Problem as problem:
            return str(problem)
        if not any(listed.values()):
            first = companions[0]
            is_young = abs(time.time() - companion_files.status_of(first).st_ctime) < _TIME_TO_WRITE
            if _is_shared(first, file) or is_young:
                raise NotYet(f"waiting for a checksum: {first.name} has none for this file")
            return f"{first.name} holds no {_algorithm_of(first)} checksum for this file"
        faults = (_mismatch(file, path, checksum) for path, checksum in listed.items() if checksum)
        return next(filter(None, faults), None)

    @hookimpl
    def list_contents(self, folder: File, files: Mapping[str, File]) -> Iterator[Listed]:
        try:
            path = _companions(folder, list(_ALGORITHMS))[0]
        except NotYet:
            raise NotYet(f"../{folder.name}.md5 or .sha256") from None
        return listed_in(File.of(str(path), folder.root, path.stat()), path.name, folder, files)


def _algorithm_of(companion: Path) -> str:
    return _ALGORITHMS[companion.suffix.lower()]


def _is_shared(companion: Path, file: File) -> bool:
    """Returns whether the companion may be another file's: `a.md5` fits `a.dat` and `a.hdr`."""
    return composed(companion.stem) != composed(file.name)


def _checksum_in(companion: Path, file: File) -> str | None:
    data = content_of(File.from_path(companion), checksum_lists.LARGEST)
    return _listed_checksum(data, file.name, _algorithm_of(companion), _is_shared(companion, file))


def _mismatch(file: File, companion: Path, expected: str) -> str | None:
    """Returns a reason to reject the file, or None if it has the expected checksum.

    Raises NotYet if the checksums differ but the companion is left over, since a new one may come.
    """
    algorithm = _algorithm_of(companion)
    with file.open() as stream:
        actual = checksums.checksum_of(checksums.chunks(stream.read), algorithm)
    if actual == expected:
        return None
    if _is_left_over(companion, file):
        raise NotYet(f"waiting for a new {companion.name}: the old one does not match")
    return f"its {algorithm} is {actual}, but {companion.name} says {expected}"


def _listed_checksum(data: bytes, name: str, algorithm: str, is_shared: bool) -> str | None:
    """Returns the checksum that a companion's content gives for the file `name`, or None.

    If the companion is not shared and has a single checksum, that counts whatever file it names.
    """
    try:
        lines = list(checksum_lists.parse(data, name))
    except BadInput:
        # The text is in no known format, so look for words that could be checksums.
        words = re.split(r"[\s=:,;\"'()]+", decode(data, name))
        found = (word for word in words if re.fullmatch("[0-9a-fA-F]+", word) and word not in name)
        lines = [ChecksumLine(None, algorithm, word) for word in found]
        if is_shared and name not in words:
            return None
    lines = [line for line in lines if len(line.checksum) == _DIGITS[algorithm]]
    if len(lines) > 1 or (is_shared and any(line.path not in (None, "-") for line in lines)):
        named = [(re.split(r"[/\\]", line.path or "")[-1], line) for line in lines]
        lines = [line for own, line in named if composed(own) == composed(name)] or [
            line for own, line in named if own.lower() == name.lower()
        ]
    return lines[0].checksum.lower() if lines else None


class MarkerFile(Plugin, name="marker_file"):
    """Holds a file back until a marker such as `FILE.done` is beside it."""

    extension: str = Field(default=".done", pattern=r"^\.?[^./][^/]*$")

    @hookimpl
    def ignored_names(self) -> list[str]:
        return _globs([self._ending])

    @hookimpl
    def validate_file(self, file: File) -> None:
        markers = _companions(file, [self._ending])
        if all(
            _is_left_over(marker, file)
            or companion_files.is_among(
                companion_files.status_of(marker), file._spent_in_vain, file.ctime_ns
            )
            for marker in markers
        ):
            raise NotYet(
                f"waiting for a new {markers[0].name}: the one there is from an earlier delivery, "
                "or over an hour older than the file"
            )

    @property
    def _ending(self) -> str:
        return "." + self.extension.removeprefix(".")
