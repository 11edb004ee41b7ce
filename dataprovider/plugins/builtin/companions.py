"""Plugins that judge a file by another that comes with it."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import Field

from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.formats.text import read_text
from dataprovider.plugins.arguments import File, Listed, NotYet
from dataprovider.plugins.builtin.checksum_manifest import listed_in
from dataprovider.plugins.hooks import Plugin, hookimpl

_ALGORITHMS = {".md5": "MD5", ".sha256": "SHA-256"}
_DIGITS = {"MD5": 32, "SHA-256": 64}
_TIME_TO_WRITE = 2  # seconds in which a companion may still be incomplete


def _companion(file: File, extensions: list[str]) -> Path:
    """`data.bin.md5`, or else `data.md5`."""
    for stem in (file.location, os.path.splitext(file.location)[0]):
        for extension in extensions:
            for spelling in (extension, extension.upper()):
                if os.path.isfile(stem + spelling):
                    return Path(stem + spelling)
    raise NotYet(f"waiting for {' or '.join(file.name + ending for ending in extensions)}")


def _is_left_over(companion: Path, file: File) -> bool:
    """Whether it came with an earlier delivery of the file."""
    return file.was_acquired_before and companion.stat().st_ctime_ns < file.mtime_ns


def _globs(extensions: list[str]) -> list[str]:
    return [f"*{spelling}" for ending in extensions for spelling in (ending, ending.upper())]


class ChecksumFile(Plugin, name="checksum_file"):
    """Checks a file, or the files of a folder, against the `.md5` or `.sha256` beside it."""

    @hookimpl
    def ignored_names(self) -> list[str]:
        return _globs(list(_ALGORITHMS))

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        companion = _companion(file, list(_ALGORITHMS))
        if file.is_folder:
            return None  # its files are checked as they are read
        algorithm = _ALGORITHMS[companion.suffix.lower()]
        try:
            is_shared = companion.stem != file.name  # `a.md5` may be for `a.dat` or for `a.hdr`
            expected = _listed_checksum(read_text(companion), file.name, algorithm, is_shared)
        except Problem as problem:
            return str(problem)
        if expected is None:
            if is_shared or abs(time.time() - companion.stat().st_ctime) < _TIME_TO_WRITE:
                raise NotYet(f"waiting for a checksum: {companion.name} has none for this file")
            return f"{companion.name} holds no {algorithm} checksum for this file"
        with file.open() as stream:
            actual = checksums.checksum_of(checksums.chunks(stream.read), algorithm)
        if actual == expected:
            return None
        if _is_left_over(companion, file):
            raise NotYet(f"waiting for a new {companion.name}: the old one does not match")
        return f"its {algorithm} is {actual}, but {companion.name} says {expected}"

    @hookimpl
    def list_contents(self, folder: File, files: Mapping[str, File]) -> Iterator[Listed]:
        try:
            path = _companion(folder, list(_ALGORITHMS))
        except NotYet:
            raise NotYet(f"../{folder.name}.md5 or .sha256") from None
        return listed_in(File.of(str(path), folder.root, path.stat()), path.name, folder, files)


def _listed_checksum(text: str, name: str, algorithm: str, is_shared: bool) -> str | None:
    """Reads a bare checksum, or the output of md5sum, BSD's md5 or certutil."""
    checksum = re.compile(rf"\b[0-9a-fA-F]{{{_DIGITS[algorithm]}}}\b")
    listed = [(line, found[0]) for line in text.splitlines() if (found := checksum.search(line))]
    if len(listed) > 1 or (is_shared and any(line.strip() != it for line, it in listed)):
        own_name = re.compile(rf"(^|[\s*/(]){re.escape(name)}(\)|\s*$)")
        listed = [entry for entry in listed if own_name.search(entry[0])]
    return listed[0][1].lower() if listed else None


class MarkerFile(Plugin, name="marker_file"):
    """Holds a file back until a marker such as `FILE.done` is beside it."""

    extension: str = Field(default=".done", pattern=r"^\.?[^./][^/]*$")

    @hookimpl
    def ignored_names(self) -> list[str]:
        return _globs([self._ending])

    @hookimpl
    def validate_file(self, file: File) -> None:
        if _is_left_over(marker := _companion(file, [self._ending]), file):
            raise NotYet(f"waiting for a new {marker.name}: it is older than the file")

    @property
    def _ending(self) -> str:
        return "." + self.extension.removeprefix(".")
