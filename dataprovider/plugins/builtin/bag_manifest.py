"""The plugin that reads the manifests of a BagIt bag, from version 0.96 to RFC 8493."""

import codecs
import posixpath
import re
from collections.abc import Iterator, Mapping
from json import detect_encoding

from dataprovider.errors import Problem
from dataprovider.formats import checksum_lists, text
from dataprovider.names import composed, first_few
from dataprovider.plugins.arguments import File, Listed, NotYet
from dataprovider.plugins.hooks import Plugin, hookimpl

_VERSIONS = ("0.96", "0.97", "1.0")
_MANIFEST = re.compile(r"(tag)?manifest-([\w-]+)\.txt")
_ENTRY = re.compile(r"([0-9a-fA-F]+)[ \t]+\*?(.+)")


class BagIt(Plugin, name="bagit"):
    """Checks a bag: its declaration, its payload and its tag files. It fetches nothing."""

    @hookimpl
    def list_contents(self, files: Mapping[str, File]) -> Iterator[Listed]:
        version, encoding = _declaration(files)
        manifests = sorted(filter(_MANIFEST.fullmatch, files))
        payloads = {}
        for name in manifests:
            listed = list(_entries(name, version, encoding, files))
            yield from listed
            if not name.startswith("tag"):
                payloads[name] = {composed(entry.path) for entry in listed}
        if not payloads:
            raise NotYet("manifest-*.txt")
        payload = set[str]().union(*payloads.values())
        _check_the_payload(payload, files, encoding)
        for name, own in payloads.items():
            if version == "1.0" and (lacking := sorted(payload - own)):
                raise Problem(f"{name} does not list {first_few(lacking)}")


def _lines(files: Mapping[str, File], name: str, encoding: str) -> list[str]:
    with files[name].open() as stream:
        data = text.read_limited(stream, name, checksum_lists.LARGEST)
    if name == "bagit.txt" and detect_encoding(data) != "utf-8":
        raise Problem("bagit.txt must be in UTF-8, with no byte-order mark")
    return re.split(r"\r\n?|\n", text.decode(data, name, encoding).removeprefix("\ufeff"))


def _values(lines: list[str]) -> dict[str, str]:
    """Returns a tag file's values by their labels in lower case. Skips continuation lines."""
    parts = (line.partition(":") for line in lines if not line.startswith((" ", "\t")))
    return {label.strip().lower(): value.strip() for label, _, value in parts}


def _declaration(files: Mapping[str, File]) -> tuple[str, str]:
    """Returns the BagIt version and the encoding of the tag files, as bagit.txt gives them."""
    if "bagit.txt" not in files:
        raise NotYet("bagit.txt")
    values = _values(_lines(files, "bagit.txt", "utf-8"))
    if (version := values.get("bagit-version", "")) not in _VERSIONS:
        raise Problem(f'bagit.txt has the BagIt-Version "{version[:30]}", not 0.96, 0.97 or 1.0')
    if not (encoding := values.get("tag-file-character-encoding")):
        raise Problem("bagit.txt has no Tag-File-Character-Encoding")
    try:
        "".encode(encoding)  # Unlike codecs.lookup, this refuses codecs that are not for text.
    except (LookupError, ValueError):
        raise Problem(f'bagit.txt names the unknown encoding "{encoding[:30]}"') from None
    return version, codecs.lookup(encoding).name


def _entries(name: str, version: str, encoding: str, files: Mapping[str, File]) -> Iterator[Listed]:
    algorithm, seen = name.removesuffix(".txt").partition("-")[2], dict[str, str]()
    for number, line in enumerate(_lines(files, name, encoding), start=1):
        if not line.strip():
            continue
        if not (found := _ENTRY.fullmatch(line)):
            raise Problem(f'{name}:{number}: "{line[:60]}" is not a checksum and a path')
        checksum, path = found[1].lower(), _path_meant(posixpath.normpath(found[2]), version, files)
        if not name.startswith("tag") and not path.startswith("data/"):
            raise Problem(f"{name}:{number}: {path} is not below data/")
        if seen.setdefault(path, checksum) != checksum:
            raise Problem(f"{name} lists {path} twice, with different checksums")
        yield Listed(path, None, algorithm, checksum, name)


def _path_meant(written: str, version: str, files: Mapping[str, File]) -> str:
    """Decodes the escapes in a path. Version 1.0 escapes % and line ends. Earlier ones leave %.

    Some writers do not keep to the version that they declare. So if no file has the name that the
    version gives, another reading is taken, but only if a file has that name.
    """

    def unescaped(escapes: str) -> str:
        return re.sub(f"%({escapes})", lambda escape: chr(int(escape[1], 16)), written)

    with_percent, line_ends_only = unescaped("0[AaDd]|25"), unescaped("0[AaDd]")
    if version == "1.0":
        readings = [with_percent, line_ends_only, written]
    else:
        readings = [written, line_ends_only, with_percent]
    return next((path for path in readings if path in files), readings[0])


def _check_the_payload(payload: set[str], files: Mapping[str, File], encoding: str) -> None:
    """Raises Problem if a file below data/ is in no manifest, or if Payload-Oxum is wrong."""
    unlisted = (
        path for path in files if path.startswith("data/") and composed(path) not in payload
    )
    if extra := sorted(path for path in unlisted if files[path].path.exists()):
        raise Problem(f"no manifest of the bag lists {first_few(extra)}")
    information = _lines(files, "bag-info.txt", encoding) if "bag-info.txt" in files else []
    if not (oxum := _values(information).get("payload-oxum")):
        return
    size, _, count = oxum.partition(".")
    sizes = [file.size for path, file in files.items() if composed(path) in payload]
    if count != str(len(payload)):
        raise Problem(f"bag-info.txt counts {count} files of payload, the manifests {len(payload)}")
    if len(sizes) == len(payload) and size != str(sum(sizes)):
        raise Problem(f"bag-info.txt counts {size} bytes of payload, and there are {sum(sizes)}")
