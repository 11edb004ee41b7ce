"""Parses lists of checksums, as GNU, BSD, PowerShell and certutil write them."""

import csv
import re
from collections.abc import Iterator
from json import detect_encoding
from typing import NamedTuple

from dataprovider.errors import BadInput
from dataprovider.formats import text

LARGEST = 64 * text.MIB

_BY_LENGTH = {32: "MD5", 40: "SHA-1", 56: "SHA-224", 64: "SHA-256", 96: "SHA-384", 128: "SHA-512"}
_SUM, _ALGORITHM = r"(?P<checksum>[0-9a-f]{32,128})", r"(?P<algorithm>(?:md|sha)[\w-]+)"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<is_escaped>\\)?{_SUM}(?: [ *]|[ \t]+)(?P<path>.+)",  # md5sum, and md5 -r
        rf"(?P<is_escaped>\\)?{_ALGORITHM} ?\((?P<path>.+)\) ?= ?{_SUM}\s*",  # BSD, and --tag
        rf"{_ALGORITHM} +{_SUM} +(?P<path>.+?)\s*",  # the table of Get-FileHash
        rf"{_SUM}\s*",  # a checksum with no path
    )
]
# This matches the lines to skip: blank lines, comments, and the heading of Get-FileHash's table.
_NO_ENTRY = re.compile(r"\s*([#;].*|[- ]*|(Algorithm +)?Hash +Path\s*)", re.IGNORECASE)
_LABELLED = re.compile(r"(Algorithm|Hash|Path) +: (.*)")
_CERTUTIL = re.compile(r"(\w+) hash of (?:file )?(.+):\r?\n([0-9a-fA-F ]+)\r?\nCertUtil")
_ESCAPES = {"n": "\n", "r": "\r", "\\": "\\"}


class ChecksumLine(NamedTuple):
    path: str | None  # This is the path as the list spells it, or None if it gives none.
    algorithm: str
    checksum: str


def parse(data: bytes, name: str) -> Iterator[ChecksumLine]:
    """Yields the entries of a list, whose format is detected. Raises BadInput, which cites `name`.

    A file name that is not UTF-8 keeps its bytes, as surrogate escapes, because md5sum writes names
    as raw bytes.
    """
    is_plain = detect_encoding(data) == "utf-8"
    content = data.decode(errors="surrogateescape") if is_plain else text.decode(data, name)
    lines = re.split(r"\r\n?|\n", content)
    if of_certutil := _CERTUTIL.match(content):
        algorithm, path, checksum = of_certutil.groups()
        yield _checked(path, algorithm, checksum.replace(" ", ""), name)
    elif any(map(_LABELLED.fullmatch, lines[:10])):
        yield from _of_format_list(lines, name)
    elif any(
        line.replace('"', "")[:14] in ("Algorithm,Hash", "Algorithm;Hash") for line in lines[:2]
    ):
        yield from _of_csv(lines, name)
    else:
        for number, line in enumerate(lines, start=1):
            if not _NO_ENTRY.fullmatch(line):
                yield _of_line(line, f"{name}:{number}")


def _of_line(line: str, where: str) -> ChecksumLine:
    if not (found := next(filter(None, (form.fullmatch(line.lstrip()) for form in _FORMS)), None)):
        raise BadInput(f'{where}: "{line[:60]}" is not a checksum and a path.')
    parts = found.groupdict()
    path = parts.get("path")
    if path and parts.get("is_escaped"):
        path = re.sub(r"\\([nr\\])", lambda escape: _ESCAPES[escape[1]], path)
    if path and path.endswith(("...", "\u2026")):
        raise BadInput(f"{where}: PowerShell has cut the path short. Write it with Export-Csv.")
    return _checked(path, parts.get("algorithm"), parts["checksum"], where)


def _of_format_list(lines: list[str], name: str) -> Iterator[ChecksumLine]:
    """Yields the entries in the output of PowerShell's Format-List, which has a line per field."""
    entries: list[dict[str, str]] = [{}]
    label = ""
    for line in lines:
        if found := _LABELLED.fullmatch(line):
            if (label := found[1]) in entries[-1]:
                entries.append({})
            entries[-1][label] = found[2].rstrip()
        elif line.startswith(" ") and label in entries[-1]:
            # A long value continues on indented lines.
            entries[-1][label] += line.strip()
    for entry in entries:
        yield _checked(entry.get("Path"), entry.get("Algorithm"), entry.get("Hash", ""), name)


def _of_csv(lines: list[str], name: str) -> Iterator[ChecksumLine]:
    rows = [line for line in lines if not line.startswith("#")]
    try:
        for row in csv.DictReader(rows, delimiter=";" if ";" in rows[0] else ","):
            yield _checked(row.get("Path"), row["Algorithm"], row["Hash"] or "", name)
    except (csv.Error, KeyError) as error:
        raise BadInput(f"{name}: not the CSV of Get-FileHash: {error}.") from None


def _checked(path: str | None, algorithm: str | None, checksum: str, where: str) -> ChecksumLine:
    """Returns an entry. If no algorithm is named, it is inferred from the checksum's length."""
    if len(checksum) not in _BY_LENGTH:
        raise BadInput(f'{where}: "{checksum[:130]}" has the length of no known checksum.')
    return ChecksumLine(path, algorithm or _BY_LENGTH[len(checksum)], checksum)
