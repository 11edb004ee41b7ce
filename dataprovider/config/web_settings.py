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


class WebSettings(Options):
    public_url: Annotated[str, AfterValidator(_address)] | None = None
    cors_origins: list[Annotated[str, AfterValidator(_origin)]] = []
    outlines: Path | None = None
