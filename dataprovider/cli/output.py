"""Prints the messages, tables and progress bars of commands.

Names and metadata pass through `as_line`, so that a control character in them is shown as text and
cannot act on the terminal.
"""

import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TextIO

import typer

from dataprovider.names import as_line, as_text

if TYPE_CHECKING:
    from rich.progress import Progress

Item = dict[str, Any]

_NARROWEST_COLUMN = 24
_COLOURS = {
    "green": ("INGESTED", "SUCCESS", "FINISHED", "ACQUIRED"),
    "yellow": ("ACQUIRING", "IN_PROGRESS", "WAITING_VERSIONING_MODE", "SCHEDULED_INTERRUPTED"),
    "red": ("ERROR", "INVALID", "DENIED", "GENERATION_ERROR", "INGESTION_FAILED"),
}
_COLOUR_OF = {word: colour for colour, words in _COLOURS.items() for word in words}

# Keep the real standard output, because `sys.stdout` points to standard error while a site is open.
_stdout = sys.stdout
_bar: "Progress | None" = None


def _write(line: str) -> None:
    if _bar and _stdout.isatty():
        _bar.stop()
    _stdout.write(line.encode(_stdout.encoding, "backslashreplace").decode(_stdout.encoding) + "\n")


def _coloured(text: str, colour: str | None) -> str:
    is_wanted = colour and _stdout.isatty() and not os.environ.get("NO_COLOR")
    return typer.style(text, fg=colour) if is_wanted else text


def _width_of(stream: TextIO) -> int | None:
    """Returns the terminal's width, or None for a pipe or a file.

    Lines are not wrapped in a pipe or a file, so that they can be searched.
    """
    if not stream.isatty():
        return None
    from rich.console import Console

    return max(Console(file=stream).width, 40)


def _wrapped(start: str, text: str, width: int | None) -> list[str]:
    """Returns `start` followed by the text. Further lines of the text line up below its first."""
    if width is None or len(start + text) <= width:
        return [start + text]
    from rich.console import Console
    from rich.text import Text

    room = max(width - len(start), 10)  # A late row of a table may be wider than the first ones.
    first, *rest = (line.plain.rstrip() for line in Text(text).wrap(Console(), room))
    return [start + first, *(" " * len(start) + line for line in rest)]


def _as_lines(text: str, stream: TextIO) -> list[str]:
    """Escapes the text and wraps it for the stream. Every line keeps the text's indentation."""
    line = as_line(text)
    words = line.lstrip(" ")
    return _wrapped(line.removesuffix(words), words, _width_of(stream))


def say(text: str = "", colour: str | None = None) -> None:
    for line in _as_lines(text, _stdout):
        _write(_coloured(line, colour))


def warn(text: str) -> None:
    print(*_as_lines(text, sys.stderr), sep="\n", file=sys.stderr)


def as_it_is(text: str) -> None:
    """Prints a file's content unchanged, in UTF-8 whatever the locale."""
    _stdout.buffer.write(text.encode())


def emit(item: Item) -> None:
    """Prints an item as one line of JSON."""
    _write(json.dumps(item))


def table(items: Iterable[Item], columns: Mapping[str, str], empty: str = "") -> None:
    """Prints the items as a table, or the text `empty` if there are none.

    `columns` maps each heading to a key of the items. The first 200 rows decide the widths, so that
    the rest can be printed as they come.
    """
    rows = ([_cell(item.get(key)) for key in columns.values()] for item in items)
    if not (first := list(islice(rows, 200))):
        if empty:
            say(empty)
        return
    widths = [max(map(len, column)) for column in zip(columns, *first, strict=True)]
    width = _width_of(_stdout)
    count = _columns_that_fit(widths, width)
    for row in chain([list(columns)[:count]], first, rows):
        start = "".join(
            f"{cell:{size}}  " for cell, size in zip(row, widths[: count - 1], strict=False)
        )
        lines = [line.rstrip() for line in _wrapped(start, row[count - 1], width)]
        for state in _COLOUR_OF.keys() & row[:count]:
            lines[0] = re.sub(
                rf"(?<!\S){state}(?!\S)", _coloured(state, _COLOUR_OF[state]), lines[0], count=1
            )
        # The columns that do not fit go below the row, each on a line of its own.
        for heading, cell in list(zip(columns, row, strict=False))[count:]:
            if cell:
                lines += _wrapped("  ", f"{heading.capitalize()}: {cell}", width)
        _write("\n".join(lines))


def _columns_that_fit(widths: list[int], width: int | None) -> int:
    """Returns how many columns go on a row's own line. The table's last column may be wrapped."""
    for count in range(len(widths), 1, -1):
        last = widths[count - 1] if count < len(widths) else min(widths[-1], _NARROWEST_COLUMN)
        if width is None or sum(widths[: count - 1]) + 2 * (count - 1) + last <= width:
            return count
    return 1


def listing(items: Iterable[Item], as_json: bool, columns: Mapping[str, str], empty: str) -> None:
    if as_json:
        for item in items:
            emit(item)
    else:
        table(items, columns, empty)


def _cell(value: object) -> str:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    return "" if value is None else as_line(str(value))


def counts(by_state: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {state}" for state, count in by_state.items()) or "none"


def short(path: str) -> str:
    """Returns the path relative to the current folder if it is below it, and otherwise whole."""
    return as_text(path).removeprefix(as_text(os.getcwd()).rstrip("/") + "/")


def shows_progress() -> bool:
    return _bar is not None


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int | None, str], None]]:
    """Shows a progress bar if standard error is a terminal, and yields a function to update it.

    The function takes the amount done, the total (None if it is unknown) and a note.
    """
    global _bar
    if not sys.stderr.isatty():
        yield lambda done, total, note: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.fields[note]}", markup=False)
    name = TextColumn("{task.description}", markup=False)
    console = Console(file=sys.__stderr__)
    with Progress(
        name, BarColumn(), text, TimeElapsedColumn(), console=console, transient=True
    ) as bar:
        task = bar.add_task(as_line(label), total=None, note="")

        def update(done: int, total: int | None, note: str) -> None:
            bar.update(task, completed=done, total=total, note=note)
            bar.start()  # `_write` stops the bar to print a line, so start it again.

        _bar = bar
        try:
            yield update
        finally:
            _bar = None
