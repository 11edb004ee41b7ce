"""Converts file names between paths, URLs and text, and compares them.

A path is a `str` in which bytes that are not UTF-8 are surrogates, as `os` gives them.
"""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from urllib.parse import quote, unquote

LONGEST_NAME = 255  # A file's name may have at most this many bytes.
LONGEST_ID = 2000  # An id may have at most this many bytes. PostgreSQL cannot index much more.

_PLAIN = re.compile(r"[A-Za-z0-9_./~-]*")
_FILE_URL = re.compile(r"file:(?://(?:localhost)?)?(/(?!/).*)", re.IGNORECASE | re.DOTALL)
_ACCENTS = re.compile("[\u0300-\u036f]")
_STROKED = str.maketrans("øłđħ\u0131", "oldhi")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def as_text(name: str) -> str:
    r"""Returns a name as valid Unicode, for JSON. A byte that is not UTF-8 is spelt `\xe9`."""
    if name.isascii():
        return name
    try:
        return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    except UnicodeEncodeError:
        return name.encode("utf-8", "backslashreplace").decode()


def from_text(text: str) -> str:
    r"""Undoes `as_text`. The result is wrong if the name itself had text such as `\xe9` in it."""
    return re.sub(r"\\x([89a-f][0-9a-f])", lambda found: chr(0xDC00 + int(found[1], 16)), text)


def as_line(name: str) -> str:
    """Returns a name as one line, with its control characters escaped.

    The result cannot send commands to a terminal or forge a log entry.
    """
    if name.isprintable():
        return name
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), as_text(name))


def percent_encoded(path: str) -> str:
    return path if _PLAIN.fullmatch(path) else quote(os.fsencode(path))


def percent_decoded(text: str) -> str:
    return unquote(text, errors="surrogateescape") if "%" in text else text


def file_url(path: str) -> str:
    return "file://" + percent_encoded(path)


def path_of(url: str) -> str | None:
    """Returns the path that a local `file:` URL names, or None for any other URL."""
    found = _FILE_URL.fullmatch(url)
    path = percent_decoded(found[1]) if found else None
    return None if path is None or "\0" in path else path


def composed(name: str) -> str:
    """Returns a name in NFC, so that both ways in which Unicode writes an accent are equal."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def spellings(name: str) -> list[str]:
    """Returns the name as it is, followed by its NFC and NFD forms where those differ."""
    return list(dict.fromkeys([name, composed(name), unicodedata.normalize("NFD", name)]))


def folded(text: str) -> str:
    """Returns text in lower case and without accents, for comparisons that ignore both."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", as_text(text)).casefold())
    return _ACCENTS.sub("", letters).translate(_STROKED)


def last_part(path: str) -> str:
    return path.rpartition("/")[2]


def below(path: str, folder: str) -> str | None:
    """Returns the part of `path` below `folder`, or None if the path is not below it."""
    prefix = folder.rstrip("/") + "/"
    return path[len(prefix) :] if path.startswith(prefix) else None


def is_within(path: str, folder: str) -> bool:
    return path == folder or below(path, folder) is not None


def is_inner_path(path: str) -> bool:
    """Returns whether a path leads to something inside any folder that it is joined to."""
    return "\0" not in path and {"", ".", ".."}.isdisjoint(path.split("/"))


def folders_above(path: str) -> Iterator[str]:
    """Yields the folders above a relative path, the innermost first."""
    while path := path.rpartition("/")[0]:
        yield path


def first_few(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def as_plugin_file(path: str) -> str:
    """Returns the path of a plugin's file as messages show it.

    A site's own plugin is shown as `plugins/NAME`, which is relative to the folder of chains.yaml.
    """
    folder, name = os.path.split(path)
    return f"plugins/{name}" if last_part(folder) == "plugins" else path


def size_text(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'bytes' else 1}f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
