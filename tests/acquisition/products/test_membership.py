"""Which files leave a product when others come or go."""

import pytest

from dataprovider.acquisition.ledger.entry import OVERWRITTEN, WENT_AWAY
from dataprovider.acquisition.products import membership
from tests.support import ledger
from tests.support.ledger import entry, new

MANY = {"count": {"min": 1}}
CAREFUL = MANY | {"post_process": "delete"}

# Each row has the chain, its files, those that have gone, those that are archived, and what leaves.
CASES = {
    "nothing changes": ({}, [entry("a.dat")], "", "a.dat", {}),
    "an archived file is overwritten": (
        {},
        [entry("a.dat"), new("a.dat")],
        "",
        "a.dat",
        {"a.dat": None},
    ),
    "a file is overwritten before it is archived": (
        {},
        [entry("a.dat"), new("a.dat")],
        "",
        "",
        {"a.dat": OVERWRITTEN},
    ),
    "the same bytes come again": (
        {},
        [entry("a.dat"), new("a.dat", "first")],
        "",
        "",
        {"a.dat": None},
    ),
    "an archived file that has gone stays": (
        {},
        [entry("a.dat"), new("a.txt")],
        "a.dat",
        "a.dat",
        {},
    ),
    "a mandatory file that has gone stays until there is news": (
        {},
        [entry("a.dat")],
        "a.dat",
        "",
        {},
    ),
    "with news, it is lost": (
        {},
        [entry("a.dat"), new("a.txt")],
        "a.dat",
        "",
        {"a.dat": WENT_AWAY},
    ),
    "an optional one is lost at once": (
        {},
        [entry("a.dat"), entry("a.txt")],
        "a.txt",
        "",
        {"a.txt": WENT_AWAY},
    ),
    "one that we removed is no loss": (
        {},
        [entry("a.txt", removed=True)],
        "a.txt",
        "",
        {"a.txt": None},
    ),
    "a new name takes the place of one that has gone": (
        MANY,
        [entry("a1.dat"), new("a2.dat")],
        "a1.dat",
        "a1.dat",
        {"a1.dat": None},
    ),
    "but not where files are meant to go": (
        CAREFUL,
        [entry("a1.dat"), new("a2.dat")],
        "a1.dat",
        "a1.dat",
        {},
    ),
    "nor under REPLACE": (
        MANY | {"versioning": "REPLACE"},
        [entry("a1.dat"), new("a2.dat")],
        "a1.dat",
        "a1.dat",
        {},
    ),
    "unless it has the same bytes": (
        CAREFUL,
        [entry("a1.dat"), new("a2.dat", "first")],
        "a1.dat",
        "a1.dat",
        {"a1.dat": None},
    ),
    "or there is no room": (
        {"post_process": "delete"},
        [entry("a1.dat"), new("a2.dat")],
        "a1.dat",
        "a1.dat",
        {"a1.dat": None},
    ),
    "a file that is still there never gives way": (
        {},
        [entry("a1.dat"), new("a2.dat")],
        "",
        "a1.dat",
        {},
    ),
    "the namesake gives way first": (
        MANY,
        [entry("x/a1.dat", "1"), entry("x/a2.dat", "2"), new("y/a2.dat")],
        "x/a1.dat x/a2.dat",
        "x/a1.dat x/a2.dat",
        {"x/a2.dat": None},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_leaving(case):
    settings, files, gone, archived, expected = CASES[case]
    safe = {it.id for it in files if it.state == "ACQUIRED" and it.path[4:] in archived.split()}
    gone = {f"/in/{name}" for name in gone.split()}
    left = membership.leaving(ledger.product(), files, gone, safe, ledger.chain(**settings))
    assert {it.path[4:]: reason for it, reason in left} == expected
    assert {it.state for it, _ in left} <= {"ACQUIRED"}


@pytest.mark.parametrize(
    ("name", "kind", "now"),
    [
        ("a.dat", "data", "data"),
        ("a.dat", "renamed", "data"),
        ("a.txt", "data", "notes"),
        ("a.bin", "data", "data"),
    ],
)
def test_a_file_goes_to_the_kind_that_takes_it_today(name, kind, now):
    moved = membership.regrouped([file := entry(name, kind=kind)], ledger.chain())
    assert (file.kind, bool(moved)) == (now, kind != now)


def test_data_comes_first_and_then_the_order_of_paths():
    files = [entry("a.txt", data_type="DOCUMENT"), entry("b.dat"), entry("a.dat")]
    assert [it.name for it in membership.in_order(files)] == ["a.dat", "b.dat", "a.txt"]
