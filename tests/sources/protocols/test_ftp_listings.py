import pytest

from dataprovider import clock
from dataprovider.sources import server_times
from dataprovider.sources.protocols import ftp_listings
from dataprovider.sources.protocols.connection import file_item
from dataprovider.sources.source import Item, Sort

NOW = clock.parse_date("2026-01-02T00:00Z")


@pytest.mark.parametrize(
    ("line", "name", "when"),
    [
        (
            "-rw-r--r--    1 1000     1000           12 Dec 31 23:59 a  b.nc",
            "a  b.nc",
            "2025-12-31T23:59",
        ),
        (
            "-rw-r--r--+ 1 ftp ftp 12 Jan  2 09:00  May 12 10:00 x",
            " May 12 10:00 x",
            "2026-01-02T09:00",
        ),
        ("-rw-r--r-- 1 domain users 12 Mar 05  2019 old -> name", "old -> name", "2019-03-05"),
        ("06-01-24  12:05AM                   12 a b.nc", "a b.nc", "2024-06-01T00:05"),
        ("06-01-2024  13:05 12 a", "a", "2024-06-01T13:05"),
    ],
)
def test_a_line_of_list(line, name, when):
    assert ftp_listings.of_list(line, NOW) == file_item(name, 12, clock.parse_date(when))


def test_lines_that_are_no_files():
    assert ftp_listings.of_list("total 8", NOW) is None
    assert ftp_listings.of_list("06-01-24  01:05PM <DIR>     a b", NOW) == Item("a b", Sort.FOLDER)
    assert ftp_listings.of_list("lrwxrwxrwx 1 a a 3 Jan 1 10:00 x -> y", NOW) == Item(
        "x", Sort.LINK
    )
    with pytest.raises(ValueError, match="README"):
        ftp_listings.of_list("README.TXT;1 2 5-MAR-1993 18:09", NOW)


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("2026-01-01T10:20:30", "2026-01-01T10:20", True),
        ("2026-01-01T10:20", "2026-01-01T10:20:30", False),
        ("2025-12-01T10:20", "2025-12-01T10:20:30", True),
        ("2025-06-01T23:20", "2025-06-02", True),
        ("2025-12-01T23:20", "2025-12-02", False),
        ("2025-06-01", "2025-06-02", False),
    ],
)
def test_a_time_that_has_lost_or_gained_precision(old, new, is_same):
    times = (int(clock.parse_date(it)) * clock.NANOSECONDS for it in (old, new))
    assert server_times.is_same(*times, NOW) == is_same
