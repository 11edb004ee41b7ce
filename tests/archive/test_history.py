"""A version's history."""

import pytest

from tests.support.records import lose_the_database
from tests.support.two_storages import archived_twice_over, events

pytestmark = pytest.mark.slow


def test_the_history_tells_of_a_purge(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    home.cli("delete", "x", "--yes", "--purge")
    lose_the_database(home)
    assert [it["detail"] for it in events(home, "x")][1:] == ["Deleted.", "Purged."]


def test_a_history_has_the_last_good_check_of_each_storage(home):
    archived_twice_over(home)
    home.cli("verify")
    checks = [it["detail"] for it in home.json("history", "x") if it["event"] == "fixity check"]
    assert sorted(it.partition(".")[0][-1] for it in checks) == ["A", "B"]
