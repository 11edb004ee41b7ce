"""Plugins that choose files by name."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from dataprovider.formats.options import Regex
from dataprovider.plugins import globs
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl


class Glob(Plugin, name="glob"):
    """Takes the files that match a glob."""

    pattern: list[Annotated[str, AfterValidator(globs.checked)]] = ["*"]

    @hookimpl
    def scan_files(self, files: Iterable[File]) -> Iterable[File]:
        if self.pattern == ["*"]:
            return files
        wanted = globs.Globs(self.pattern)
        # If only names are matched, the cost of working out each relative path can be saved.
        if not any("/" in pattern for pattern in self.pattern):
            return (file for file in files if wanted.match(name := file.name, name))
        return (file for file in files if wanted.match(file.name, file.relative_path))


class RegularExpression(Plugin, name="regex"):
    """Takes the files whose whole name matches a regular expression."""

    pattern: Regex

    @hookimpl
    def scan_files(self, files: Iterable[File]) -> Iterable[File]:
        return (file for file in files if self.pattern.fullmatch(file.name))
