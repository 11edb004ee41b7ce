"""The lines in which FTP servers list a folder. No I/O."""

import calendar
import re
import time

from dataprovider.acquisition.sources.connection import Item, Sort
from dataprovider.clock import DAY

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
    """As MDTM and MLSD write it. Raises ValueError."""
    fields = (digits[:4], digits[4:6], digits[6:8], digits[8:10], digits[10:12], digits[12:14])
    return calendar.timegm(tuple(map(int, fields)))


def of_mlsd(line: str) -> Item | None:
    """None for the folder itself and its parent. A link is OTHER. Raises ValueError."""
    told, _, name = line.partition(" ")
    facts = dict(fact.lower().split("=", 1) for fact in told.split(";") if fact)
    if (sort := facts.get("type")) in ("cdir", "pdir"):
        return None
    if sort == "file" and "size" in facts and "modify" in facts:
        return Item(name, Sort.FILE, int(facts["size"]), moment_of(facts["modify"]))
    return Item(name, Sort.FOLDER if sort == "dir" else Sort.OTHER)


def of_list(line: str, now: float) -> Item | None:
    """Its time is to the minute or to the day, in the server's zone. Raises ValueError."""
    if found := _UNIX.fullmatch(line):
        if found["sort"] != "-":
            name = found["name"].partition(" -> ")[0] if found["sort"] == "l" else found["name"]
            return Item(name, Sort.FOLDER if found["sort"] == "d" else Sort.OTHER)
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
    mtime = next((it for it in moments if it < now + 30 * DAY), moments[-1])
    return Item(found["name"], Sort.FILE, int(found["size"]), mtime)
