"""Parses the lines in which FTP servers list a folder. It does no I/O."""

import calendar
import re
import time
from contextlib import suppress
from difflib import SequenceMatcher

from dataprovider.clock import DAY
from dataprovider.sources.protocols.connection import file_item
from dataprovider.sources.source import Item, Sort

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_UNIX = re.compile(
    r"(?P<sort>[-a-zA-Z])\S{9,10} .*?(?P<size>\d+) +"
    rf"(?P<month>(?i:{'|'.join(_MONTHS)})) +(?P<day>\d\d?) +"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)|(?P<year>\d{4})) (?P<name>.+)",
    re.DOTALL,
)
_WINDOWS = re.compile(
    r"(?P<month>\d\d)-(?P<day>\d\d)-(?P<year>\d{4}|\d\d) +(?P<hour>\d\d):(?P<minute>\d\d)"
    r"(?P<half>[AP]M)? +(?:<\w+> +|(?P<size>\d+) )(?P<name>.+)",
    re.DOTALL,
)


def moment_of(digits: str) -> int:
    """Parses a time as MDTM and MLSD write it, YYYYMMDDHHMMSS. Raises ValueError if invalid."""
    fields = (digits[:4], digits[4:6], digits[6:8], digits[8:10], digits[10:12], digits[12:14])
    return calendar.timegm(tuple(map(int, fields)))


def of_mlsd(line: str) -> Item | None:
    """Parses a line of MLSD. Returns None for the folder itself and for its parent.

    An item that is neither a folder nor a file with a size and a time counts as a LINK, so that it
    gets a look of its own. Raises ValueError if the line is not understood.
    """
    told, _, name = line.partition(" ")
    facts = dict(fact.lower().split("=", 1) for fact in told.split(";") if fact)
    if (sort := facts.get("type")) in ("cdir", "pdir"):
        return None
    if sort == "file" and "size" in facts and "modify" in facts:
        with suppress(ValueError):
            return file_item(name, int(facts["size"]), moment_of(facts["modify"]))
    if not name:
        raise ValueError(line)
    return Item(name, Sort.FOLDER if sort == "dir" else Sort.LINK)


def of_list(line: str, now: float) -> Item | None:
    """Parses a line of LIST, in Unix or Windows style. Returns None for the "total" line.

    A file's time is only to the minute or to the day, and is in the server's zone. Raises
    ValueError if the line is not understood.
    """
    if found := _UNIX.fullmatch(line):
        if found["sort"] != "-":
            name = found["name"].partition(" -> ")[0] if found["sort"] == "l" else found["name"]
            return Item(name, Sort.FOLDER if found["sort"] == "d" else Sort.LINK)
        this_year = time.gmtime(now).tm_year
        years = [int(found["year"])] if found["year"] else [this_year + 1, this_year, this_year - 1]
        month, hour = _MONTHS.index(found["month"].lower()) + 1, int(found["hour"] or 0)
    elif found := _WINDOWS.fullmatch(line):
        if not found["size"]:
            return Item(found["name"], Sort.FOLDER)
        year, month, hour = int(found["year"]), int(found["month"]), int(found["hour"])
        years = [year if year > 99 else year + (2000 if year < 70 else 1900)]
        hour = hour % 12 + 12 * (found["half"] == "PM") if found["half"] else hour
    elif re.fullmatch(r"total \d+\w?", line):
        return None
    else:
        raise ValueError(line)
    rest = (month, int(found["day"]), hour, int(found["minute"] or 0), 0)
    moments = [calendar.timegm((year, *rest)) for year in years]
    # If the line has no year, take the latest one that does not put the file far in the future.
    mtime = next((moment for moment in moments if moment < now + 30 * DAY), moments[-1])
    return file_item(found["name"], int(found["size"]), mtime)


def gives_the_count(reply: str, count: int) -> bool:
    """Returns whether the reply to a listing states `count`, give or take `.` and `..`."""
    numbers = re.findall(r"\d+", reply.splitlines()[-1][4:])
    return count > 2 and any(abs(int(number[:12]) - count) <= 2 for number in numbers)


def are_worded_alike(reply: str, other: str) -> bool:
    """Returns whether two replies end in the same sentence, apart from a number or a plural."""
    first, second = (re.sub(r"[\d\s]+", " ", text.splitlines()[-1]) for text in (reply, other))
    return SequenceMatcher(None, first, second).ratio() > 0.8
