"""What a release stored opens whole, and work goes on in it."""

import shutil

from dataprovider.acquisition.states import ProductState, SipState
from tests.released.kept_site import lay_out_the_first

STATES = {
    "acquiring": ("ACQUIRING", "NOT_SCHEDULED"),
    "completed": ("COMPLETED", "INGESTED"),
    "day": ("FINISHED", "INGESTED"),
    "deleted": ("COMPLETED", "DELETED"),
    "finished": ("FINISHED", "INGESTED"),
    "held": ("COMPLETED", "SCHEDULED"),
    "ignored": ("UPDATED", "IGNORED"),
    "interrupted": ("FINISHED", "SCHEDULED_INTERRUPTED"),
    "invalid": ("INVALID", "NOT_SCHEDULED_INVALID"),
    "refused": ("FINISHED", "INGESTION_FAILED"),
    "submitted": ("FINISHED", "SUBMITTED"),
    "undescribed": ("COMPLETED", "GENERATION_ERROR"),
    "updated": ("UPDATED", "INGESTED"),
    "waiting": ("UPDATED", "WAITING_VERSIONING_MODE"),
}
VERSIONS = [
    ("by hand", 1),
    ("completed", 1),
    ("day", 2),
    ("finished", 1),
    ("ignored", 1),
    ("updated", 1),
    ("updated", 2),
    ("waiting", 1),
]


def test_the_kept_site_has_a_product_in_every_state_that_it_had():
    assert {state for pair in STATES.values() for state in pair} == {*ProductState, *SipState} - {
        SipState.DISMISSED
    }


def test_it_opens_whole(released):
    assert released.states() == STATES
    assert released.versions() == VERSIONS
    assert released.versions("--tag", "T", "--bbox", "0,0,2,2") == [("by hand", 1)]
    assert released.versions("--tag", "t", "--name", "HAND") == [("by hand", 1)]
    assert released.restored("day") == {"day-1": b"first day-1\n", "day-2": b"first day-2\n"}
    assert released.products()["acquiring"]["missing"] == ["data"]
    assert released.json("status", "manual")[0]["paused"]
    failed = {name: it["state"] for name, it in released.files().items() if it["error"]}
    assert failed == {
        "rejected.dat": "INVALID",
        "unchecked.dat": "ERROR",
        "awaited.dat": "IN_PROGRESS",
    }
    (explained,) = released.json("explain", "updated")
    assert [it["sipState"] for it in explained["history"]] == [
        *("SCHEDULED", "SUBMITTED", "INGESTED") * 2
    ]
    assert explained["history"][0]["note"] == "acquired updated.dat"
    released.cli("verify")


def test_work_goes_on_in_it(released):
    stored = {path: path.read_bytes() for path in released.stored() if path.name == "finished.dat"}
    (released / "incoming/pairs/again/invalid.dat").unlink()
    for name in ("pairs/acquiring.dat", "pairs/completed.txt", "holding/held.txt", "tidy/day-3"):
        released.deliver(name, "late")
    released.cli("run")
    released.cli("restart-errors")
    released.cli("decide", released.products()["waiting"]["requestId"], "INC_VERSION")

    unfinished = {name: sip for name, (_, sip) in released.states().items() if sip != "INGESTED"}
    assert unfinished == {"deleted": "DELETED", "ignored": "IGNORED"}
    first = "acquiring awaited held interrupted invalid refused rejected submitted unchecked undescribed"
    added = [("completed", 2), ("day", 3), ("waiting", 2), *((it, 1) for it in first.split())]
    assert released.versions() == sorted({*VERSIONS, *added} - {("day", 2)})
    assert sorted(released.restored("day")) == ["day-1", "day-2", "day-3"]
    assert [path.read_bytes() for path in stored] == [b"first finished.dat\n"]

    released.deliver("pairs/deleted.dat", "back")
    released.cli("run")
    assert released.versions("--provider-id", "deleted") == [("deleted", 2)]
    released.cli("verify")


def test_its_storages_alone_give_the_catalogue(home):
    shutil.rmtree(lay_out_the_first(home) / ".dataprovider")
    home.cli("rebuild")
    assert home.versions() == VERSIONS
    assert home.restored("updated") == {"updated.dat": b"second updated.dat\n"}
