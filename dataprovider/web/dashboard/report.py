"""Renders the report for management or an auditor, as one file that needs no other."""

import time
from collections import Counter, defaultdict
from typing import NamedTuple

from dataprovider.commands.report import FIGURES, Report
from dataprovider.formats.json import Json
from dataprovider.web.dashboard import rendering

_WIDTH, _HEIGHT = 300, 90  # This is the size of a chart's plot, in the units of its SVG.


class Bar(NamedTuple):
    month: str
    value: int
    x: float
    width: float
    height: float


def as_html(report: Report) -> str:
    rows, by_collection = report.months(), defaultdict(list)
    for row in rows:
        by_collection[row["collection"]].append(row)
    months = _months_between(sorted(row["month"] for row in rows))
    config = report.site.config
    return rendering.standalone(
        "report.html",
        report=report,
        config=config,
        made_at=time.time(),
        totals=_sums(rows),
        collections=[
            {
                "name": name,
                "settings": config.collection(name),
                "rows": own,
                "totals": _sums(own),
                "charts": {key: _bars(own, key, months) for key in FIGURES},
            }
            for name, own in by_collection.items()
        ],
    )


def _sums(rows: list[Json]) -> dict[str, int]:
    return {key: sum(row[key] for row in rows) for key in FIGURES}


def _months_between(months: list[str]) -> list[str]:
    """Returns every month from the first to the last, so that a chart shows the empty ones too."""
    numbers = [12 * int(month[:4]) + int(month[5:]) - 1 for month in months]
    every = range(numbers[0], numbers[-1] + 1) if numbers else ()
    return [f"{number // 12:04}-{number % 12 + 1:02}" for number in every]


def _bars(rows: list[Json], key: str, months: list[str]) -> list[Bar]:
    values = Counter({row["month"]: row[key] for row in rows})
    step, highest = min(_WIDTH / len(months), 40), max(values.values()) or 1
    return [
        Bar(month, values[month], number * step, 0.8 * step, _HEIGHT * values[month] / highest)
        for number, month in enumerate(months)
    ]
