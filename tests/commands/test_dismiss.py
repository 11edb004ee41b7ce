"""`dismiss` ends failures, until a new delivery revives them."""

import os
from functools import partial

import pytest

from tests.support import faults
from tests.support.home import GATE, THREE_KINDS

pytestmark = pytest.mark.slow


def test_dismiss_ends_failures_keeps_the_reason_and_a_delivery_revives(site):
    site.plugin(GATE)
    site.configure(THREE_KINDS, sip="gate", validate={"plugin": "size", "min": 1}, overdue_after=0)
    site.write("broken", "a")
    for name in ("a.dat", "a.hdr", "lone.dat", "fine.dat", "fine.hdr"):
        site.deliver(name)
    site.deliver("empty.dat", "")
    site.run(status=1)
    assert "has not failed" in site.cli("dismiss", "a", "fine", "--reason", "x", status=2).err
    assert site.json("status")[0]["failed"] == 2
    site.cli("dismiss", "a", "incoming/lone.dat", "incoming/empty.dat", "--reason", "A test pass")
    site.cli("restart-errors")
    site.run()
    (status,) = site.json("status")
    assert (status["failed"], status["overdue"], status["sipStates"]["DISMISSED"]) == (0, 0, 2)
    for subject in ("a", "lone", "empty.dat"):
        assert "dismissed: A test pass" in site.cli("explain", subject).out

    (site / "broken").unlink()
    for name in ("a.dat", "lone.hdr", "empty.dat", "empty.hdr"):
        site.deliver(name)
    assert site.run()["ingested"] == 3


def test_a_dismissed_product_is_not_tried_again(home):
    home.deliver("large", "x" * 100_000)
    home.run(status=1, prepare=partial(faults.fill_storage_after, 50_000))
    home.cli("dismiss", "large", "--reason", "Too large")
    home.run(prepare=partial(faults.shift_clock, 10))
    assert (home.aips(), home.json("requests")) == ([], [])


def test_a_rejected_redelivery_is_explained_and_stays_dismissed(home):
    rules = {"validate": {"plugin": "size", "min": 2}}
    home.configure(**rules)
    home.deliver("a")
    home.run()
    rejected = home.deliver("a", "x")
    home.run(status=1)
    assert "has come, and is INVALID" in home.cli("explain", "a").out
    os.utime(rejected, (1, 1))
    assert home.run(status=1)["neverArchived"] == 0
    home.cli("dismiss", "a", "--reason", "a test file")
    rejected.chmod(0o666)
    home.run()
    (home / "incoming").rename(home / "moved")
    home.configure(files={"data": {"paths": "moved"}}, **rules)
    home.run()
    assert [it["state"] for it in home.json("files")] == ["ACQUIRED", "DISMISSED"]
