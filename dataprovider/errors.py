"""The failures that users are told about in one sentence, with no traceback."""

import difflib
import re
from collections.abc import Iterable


class Problem(Exception):
    """An expected failure. Its text says what went wrong, where, and what to do."""

    exit_status = 1


class BadInput(Problem):
    """The command line, the configuration or an input file is wrong."""

    exit_status = 2


class NotFound(BadInput):
    """Nothing has the name that was asked for."""


class Forbidden(BadInput):
    """The caller's role does not allow this."""


class Unavailable(Problem):
    """The database or the broker cannot be used at the moment."""

    exit_status = 3


class Busy(Unavailable):
    """Another process is working on the same thing."""


class Behind(Unavailable):
    """The storages hold more than the database knows, so nothing may be written or removed."""


class Replaced(Unavailable):
    """The database's file is no longer the one that this process opened."""


class Offline(OSError):
    """An object is in cold storage. The text says how to thaw it."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Returns a sentence that offers the choice nearest to `word`, or else lists all choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(word[:200].lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[near[0]]}?"
    if not by_lower_case:
        return "There are none."
    return f"Choose from: {', '.join(by_lower_case.values())}."


def cause(error: BaseException) -> str:
    """Returns an exception's message for an operator. An unexpected one has its type in front."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, Problem | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}"


_TOKEN = re.compile(r"\bdp_[\w-]{43}(?![\w-])", re.ASCII)  # The command `token` makes these.
_PASSWORD_IN_URL = re.compile(r"(://[^:/@\s]*):\S*@")
_PASSWORD_IN_QUERY = re.compile(
    r"""(?i)(password(?:=|['"]\s*:\s*(?=['"])))(?:'[^']*'|"[^"]*"|[^&\s]+)"""
)


def without_passwords(text: str) -> str:
    text = _TOKEN.sub("dp_***", text)
    return _PASSWORD_IN_QUERY.sub(r"\1***", _PASSWORD_IN_URL.sub(r"\1:***@", text))


def missing_extra(feature: str, extra: str) -> BadInput:
    return BadInput(
        f'{feature} needs the extra "{extra}": run pip install ".[{extra}]" in a clone.'
    )
