"""What `status`, `stop` and `restart-errors` say of a chain."""

import pytest

from tests.support.home import GATE

pytestmark = pytest.mark.slow


def test_a_file_that_fails_in_another_way_when_restarted_is_counted_once(home):
    home.configure(validate={"plugin": "mime_type", "accept": "image/*"})
    home.deliver("a.txt", "plain words")
    home.run(status=1)
    home.environment["MAGIC"] = str(home / "missing")
    assert len(home.json("restart-errors", status=1)[0]["failures"]) == 1


def test_status_says_what_starts_a_chain_with_no_schedule(home):
    home.configure()
    assert "next on request" in home.cli("status").out
    home.configure(watch=True)
    assert "next when a file comes" in home.cli("status").out


def test_a_restart_counts_once_the_invalid_file_of_a_failed_product(home):
    home.plugin(GATE)
    home.configure(sip="gate", validate={"plugin": "size", "min": 1})
    home.write("broken", "a")
    home.deliver("a", "first")
    home.run(status=1)
    home.deliver("a", "")
    home.run(status=1)
    (report,) = home.json("restart-errors", status=1)
    assert [it["state"] for it in report["failures"]] == ["INVALID", "GENERATION_ERROR"]


def test_stop_says_when_no_scan_was_under_way(home):
    assert "No scan was under way." in home.cli("stop", "inbox").out
