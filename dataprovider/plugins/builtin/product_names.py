"""Plugins that say which product a file belongs to."""

import os
from string import Formatter
from typing import Annotated, Literal, Self

from pydantic import PositiveInt, model_validator

from dataprovider.errors import Problem
from dataprovider.formats.faults import any_case, not_one_of
from dataprovider.formats.options import Regex
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl


class Filename(Plugin, name="filename"):
    """Names a product after the file: less its extension, with a prefix, cut to a length."""

    remove_extension: bool = False
    extensions: list[str] = []
    anywhere: bool = False
    prefix: str = ""
    max_length: PositiveInt | None = None
    max_length_required: bool = False

    @hookimpl
    def name_product(self, file: File) -> str:
        name = self.prefix + self._stem(file.name)
        if self.max_length_required and len(name) < (self.max_length or 0):
            raise Problem(f'"{name}" is shorter than {self.max_length} characters')
        return name[: self.max_length]

    def _stem(self, name: str) -> str:
        if self.anywhere:
            places = (name.rfind(extension) for extension in self.extensions or ["."])
            return name[: next((at for at in places if at > 0), None)]
        if self.extensions:
            return name.removesuffix(next(filter(name.endswith, self.extensions), ""))
        return os.path.splitext(name)[0] if self.remove_extension else name


class Pattern(Plugin, name="pattern"):
    """Names a product from the groups of a regular expression."""

    regex: Regex
    name: str | None = None
    remove_groups: list[PositiveInt] = []
    match: Annotated[Literal["name", "path"], any_case(["name", "path"], "a subject")] | None = None

    @model_validator(mode="after")
    def _uses_real_groups(self) -> Self:
        if (self.name is None) == (not self.remove_groups):
            raise ValueError("needs either `name` or `remove_groups`.")
        groups = [*self.regex.groupindex, *map(str, range(self.regex.groups + 1))]
        in_name = [field for _, field, _, _ in Formatter().parse(self.name or "")]
        for group in [*in_name, *map(str, self.remove_groups)]:
            if group is not None and group not in groups:
                raise ValueError(not_one_of(group, groups, "a group of `regex`"))
        return self

    @hookimpl
    def name_product(self, file: File) -> str:
        has_slash = "/" in self.regex.pattern.replace("[^/]", "")
        on_path = self.match == "path" if self.match else has_slash
        subject = file.relative_path if on_path else file.name
        if not (found := self.regex.fullmatch(subject)):
            raise Problem(f'"{subject}" does not match {self.regex.pattern}')
        if self.name is not None:
            return self.name.format(subject, *found.groups(""), **found.groupdict(""))
        removed = {at for group in self.remove_groups for at in range(*found.span(group))}
        return "".join(letter for at, letter in enumerate(subject) if at not in removed)
