"""Whether a new file succeeds an archived one, or starts another delivery."""

import pytest

from dataprovider.acquisition.products import lifecycle, succession
from dataprovider.acquisition.products.whereabouts import Presence
from tests.support import ledger
from tests.support.ledger import entry, new

REPLACE = {"versioning": "REPLACE"}
MONDAY = [entry("mon/a.dat"), entry("mon/a.txt")]
BOTH = "mon/a.dat mon/a.txt"

# Each row has the chain, the files, those that have gone, those that leave, and the verdict.
CASES = {
    "a first delivery": ({}, [new("a.dat"), new("a.txt")], "", "", "carried on"),
    "an addition": ({}, [entry("a.dat"), new("a.txt")], "", "", "carried on"),
    "a correction in place": (REPLACE, [*MONDAY, new("mon/a.dat")], "", "mon/a.dat", "carried on"),
    "a new name in the same folder": (
        REPLACE,
        [*MONDAY, new("mon/a2.dat")],
        "mon/a.dat",
        "mon/a.dat",
        "carried on",
    ),
    "the same bytes in another folder": (
        REPLACE,
        [*MONDAY, new("tue/a.dat", "first")],
        BOTH,
        "mon/a.dat",
        "carried on",
    ),
    "another delivery takes nothing over": (
        {},
        [*MONDAY, new("tue/a.dat")],
        BOTH,
        BOTH,
        "a new line",
    ),
    "under REPLACE it is a clash": (
        REPLACE,
        [*MONDAY, new("tue/a.dat")],
        BOTH,
        "",
        "which REPLACE would erase",
    ),
    "so it is while a file of the last is left": (
        {},
        [*MONDAY, new("tue/a.dat")],
        "mon/a.dat",
        "",
        "/in/mon/a.txt came with that",
    ),
}


def verdict_of(change):
    return change.clash or ("carried on" if change.is_carried_on else "a new line")


def archived(files):
    return ledger.product(
        archived=lifecycle.keys_of([it for it in files if it.state == "ACQUIRED"], False)
    )


@pytest.mark.parametrize("case", CASES)
def test_change(case):
    settings, files, gone, leaving, verdict = CASES[case]
    presence = Presence({f"/in/{name}" for name in gone.split()}, set())
    change = succession.change(archived(files), files, presence, ledger.chain(**settings))
    assert sorted(it.path[4:] for it, _ in change.leaving) == leaving.split()
    assert verdict in verdict_of(change)


def test_a_successor_under_a_moved_scan_path_may_be_another_senders():
    files = [entry("a.dat", root="/was", path="/was/a.dat"), new("a.dat")]
    change = succession.change(
        archived(files), files, Presence({"/was/a.dat"}, {"/was"}), ledger.chain(**REPLACE)
    )
    assert (len(change.leaving), verdict_of(change)) == (1, "a new line")


@pytest.mark.parametrize(
    ("answer", "reason"),
    [("SUBMITTED", None), ("INGESTION_FAILED", "it was overwritten before it was archived")],
)
def test_a_file_whose_request_is_in_flight_is_not_given_up_as_lost(answer, reason):
    files = [entry("a.dat"), new("a.dat")]
    product = ledger.product(answer=answer, sent=lifecycle.keys_of(files[:1], False))
    change = succession.change(product, files, Presence(set(), set()), ledger.chain())
    assert change.leaving == [(files[0], reason)]
