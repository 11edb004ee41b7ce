"""Fits lines and tables to a terminal, which would otherwise break them in mid-word."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TextIO

_WORD = re.compile(r"( *)([^ `]*`[^`]*`\S*|\S+)")  # a command stays whole, to be copied
_LABEL = re.compile(r" *(\S+( \S+)?  +)?")
_NARROWEST_COLUMN = 24


def width_of(stream: TextIO) -> int | None:
    """None for a pipe or a file, whose lines stay whole, to be searched."""
    if not stream.isatty():
        return None
    if (columns := os.environ.get("COLUMNS", "")).isdecimal():
        return max(int(columns), 40)
    with suppress(OSError, ValueError):
        return max(os.get_terminal_size(stream.fileno()).columns or 80, 40)
    return None


def wrapped(text: str, width: int | None, indent: int | None = None) -> list[str]:
    """Further lines start below the text after its label. Only a word wider than all is over."""
    if width is None or len(text) <= width:
        return [text]
    if indent is None:
        label = _LABEL.match(text)
        indent = (
            min(label.end() + 2 * (label[1] is None and text[0] == " "), width // 3) if label else 0
        )
    lines = [""]
    for space, word in _words(text, width):
        if len(lines[-1]) + len(space) + len(word) <= width or not lines[-1]:
            lines[-1] += space[: max(width - len(word), 0)] + word
        else:
            lines.append(" " * min(indent, max(width - len(word), 0)) + word)
    return lines


def _words(text: str, width: int) -> Iterator[tuple[str, str]]:
    for space, word in _WORD.findall(text):
        for inner_space, part in (
            re.findall(r"( *)(\S+)", space + word) if len(word) > width else [(space, word)]
        ):
            first, *rest = re.findall(r"[^/]*/|[^/]+", part) if len(part) > width else [part]
            yield inner_space, first
            yield from (("", it) for it in rest)  # a long path may be parted after a slash


def columns_that_fit(widths: list[int], width: int | None) -> int:
    """How many columns go on a row's own line. The last of them may be wrapped."""
    for count in range(len(widths), 1, -1):
        last = widths[count - 1] if count < len(widths) else min(widths[-1], _NARROWEST_COLUMN)
        if width is None or sum(widths[: count - 1]) + 2 * (count - 1) + last <= width:
            return count
    return 1
