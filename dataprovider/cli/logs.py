"""Formats the service's log, as lines for people or as JSON lines."""

import json
import logging
import time
from typing import Any, TextIO

from dataprovider import clock, events
from dataprovider.errors import without_passwords
from dataprovider.names import as_line, as_text


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    given = getattr(record, "fields", {}).items()
    return {k: as_text(v) if isinstance(v, str) else v for k, v in given if v is not None}


def _traceback(record: logging.LogRecord) -> str | None:
    """Returns the record's traceback, or None. A worker process sends its traceback as text."""
    return (
        logging.Formatter().formatException(record.exc_info) if record.exc_info else record.exc_text
    )


class _ForPeople(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        fields = _fields(record)
        subject = "".join(
            f"{fields.pop(key)}: " for key in ("chain", "product", "path") if key in fields
        )
        rest = ", ".join(f"{key} {value}" for key, value in fields.items())
        text = subject + record.getMessage() + (f" ({rest})" if rest else "")
        line = f"{when} {record.levelname.lower():7} {as_line(text)}"
        if trace := _traceback(record):
            line += "\n" + "\n".join(map(as_line, trace.split("\n")))
        return without_passwords(line)


class _AsJson(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": clock.iso(record.created),
            "level": record.levelname.lower(),
            "action": getattr(record, "action", record.name),
            "message": without_passwords(as_text(record.getMessage())),
        }
        if trace := _traceback(record):
            entry["traceback"] = without_passwords(as_text(trace))
        return json.dumps(entry | _fields(record))


def start(stream: TextIO, as_json: bool) -> None:
    handler = logging.StreamHandler(stream)
    handler.setFormatter(_AsJson() if as_json else _ForPeople())
    logging.getLogger().addHandler(handler)
    events.logger.setLevel(logging.INFO)
