"""The model of `web:` in chains.yaml, which says how the archive is offered to its readers."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from dataprovider.formats.options import Options

_ORIGIN = r"https?://[^\s/?#@*]+"


def _origin(text: str) -> str:
    if not re.fullmatch(f"{_ORIGIN}/?", text):
        raise ValueError("must be an origin with no path, such as https://browser.example.org.")
    return text.rstrip("/").lower()


def _address(text: str) -> str:
    if not re.fullmatch(rf"{_ORIGIN}(/[^\s?#]*)?", text):
        raise ValueError("must be an address such as https://example.org/archive.")
    return text.rstrip("/")


def _tiles(text: str) -> str:
    has_places = all(f"{{{axis}}}" in text for axis in "zxy")
    if not (has_places and re.fullmatch(r"https?://(\{s\}\.)?[\w.-]+(:\d+)?/\S*", text, re.ASCII)):
        raise ValueError("must be an address such as https://tiles.example.org/{z}/{x}/{y}.png.")
    return text


class WebSettings(Options):
    public_url: Annotated[str, AfterValidator(_address)] | None = None
    cors_origins: list[Annotated[str, AfterValidator(_origin)]] = []
    outlines: Path | None = None
    tiles: Annotated[str, AfterValidator(_tiles)] | None = None
    tiles_credit: str | None = None

    @property
    def origin_of_tiles(self) -> str:
        """Returns the tile server as a Content-Security-Policy names it, or an empty text."""
        return "/".join((self.tiles or "").split("/")[:3]).replace("{s}", "*")
