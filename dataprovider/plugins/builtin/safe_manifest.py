"""The plugin that reads the manifest of ESA's SAFE format, which is an XFDU document."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from dataprovider.errors import Problem
from dataprovider.formats import json, text, xml
from dataprovider.names import percent_decoded
from dataprovider.plugins.arguments import File, Listed, NotYet
from dataprovider.plugins.hooks import Plugin, hookimpl

_NAMES = ("manifest.safe", "xfdumanifest.xml")


class Safe(Plugin, name="safe"):
    """Checks a folder against its `manifest.safe` or `xfdumanifest.xml`."""

    @hookimpl
    def list_contents(self, files: Mapping[str, File]) -> Iterator[Listed]:
        if not (name := next((path for path in files if path.lower() in _NAMES), None)):
            raise NotYet(" or ".join(_NAMES))
        with files[name].open() as stream:
            document = xml.parse(text.read_limited(stream, name), name)
        if not (streams := xml.children(document, "dataObjectSection", "dataObject", "byteStream")):
            raise Problem(f"{name} lists no file: it has no dataObject with a byteStream")
        for byte_stream in streams:
            for location in xml.children(byte_stream, "fileLocation"):
                yield _listed(_path(location, files), byte_stream, name)
        for reference in xml.children(
            document, "metadataSection", "metadataObject", "metadataReference"
        ):
            if (path := _path(reference, files)) and not re.match(r"\w+:", path):
                # This is a schema, for which the manifest gives no size or checksum.
                yield Listed(path, manifest=name)


def _path(location: Any, files: Mapping[str, File]) -> str:
    """Returns the path in an `href`. It is percent-decoded, unless a file has it as written."""
    path = str(json.member(location, "@href") or "").strip().removeprefix("file:")
    return path if path.removeprefix("./") in files else percent_decoded(path)


def _listed(path: str, byte_stream: Any, name: str) -> Listed:
    size = (byte_stream.get("@size") or "").strip()
    if size and not re.fullmatch(r"[0-9]{1,19}", size):
        raise Problem(f'{name} gives {path} the size "{size[:30]}"')
    checksum = next(iter(xml.children(byte_stream, "checksum")), None)
    algorithm, value = (json.member(checksum, key) for key in ("@checksumName", "#text"))
    return Listed(path, int(size) if size else None, algorithm, value, name)
