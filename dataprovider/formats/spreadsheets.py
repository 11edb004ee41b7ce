"""Writes CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable

_STARTS_OF_A_FORMULA = ("=", "+", "-", "@")


def csv_line(cells: Iterable[object]) -> str:
    """Returns one line, with its end. Every text is quoted, and None is an empty text."""
    line = io.StringIO()
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(map(_inert, cells))
    return line.getvalue()


def _inert(cell: object) -> object:
    """Puts an apostrophe before a text that a spreadsheet would run as a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(_STARTS_OF_A_FORMULA)
    return f"'{cell}" if is_risky else cell
