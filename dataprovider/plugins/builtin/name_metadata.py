"""The plugin that reads descriptive values out of a name."""

from typing import Self

from pydantic import Field, model_validator

from dataprovider.errors import Problem
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.options import Regex
from dataprovider.names import as_text
from dataprovider.oais.package import SIP
from dataprovider.plugins.arguments import Product
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.values import Typed


class NameMetadata(Plugin, name="name_metadata"):
    """Describes a product with the named groups of a regular expression, found in its name."""

    regex: list[Regex] = Field(min_length=1)  # The first that matches is used.
    types: dict[str, Typed] = {}
    file: str | None = None
    optional: bool = False

    @model_validator(mode="after")
    def _types_real_groups(self) -> Self:
        if not all(pattern.groupindex for pattern in self.regex):
            raise ValueError("`regex` needs a named group, such as (?P<orbit>\\d+).")
        groups = {group: None for pattern in self.regex for group in pattern.groupindex}
        for group in self.types:
            if group not in groups:
                raise ValueError(not_one_of(group, groups, "a group of `regex`"))
        return self

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        names = [product.name]
        if self.file:
            folders = [folder.name for folder in product.folders if folder.kind == self.file]
            names = folders or [file.name for file in product.files_of(self.file)]
        for name in map(as_text, names[:1]):
            found = next(filter(None, (pattern.search(name) for pattern in self.regex)), None)
            if not (found or self.optional):
                patterns = " or ".join(pattern.pattern for pattern in self.regex)
                raise Problem(f'"{name}" does not match {patterns}')
            groups = found.groupdict() if found else {}
            for key, text in groups.items():
                if text is not None:
                    typed = self.types.get(key)
                    sip.describe({key: typed.converted(key, text) if typed else text})
        return sip
