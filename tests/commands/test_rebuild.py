"""`rebuild` restores versions, deletions and products from the storages."""

import json
import os
import shutil

import pytest

from dataprovider.acquisition.submission import sending
from tests.released.kept_site import lay_out_the_first
from tests.support import faults
from tests.support.records import PARTS, die_before_the_commit, lose_the_database, records
from tests.support.two_storages import TWO, archived_twice_over, record_of, use

pytestmark = pytest.mark.slow


def leave_no_room_for_the_list_of_files():
    faults.inject(sending, "LARGEST_DOCUMENT", 0)


def test_a_record_that_cannot_be_read_keeps_its_number_and_the_files_that_it_may_name(home):
    home.configure(PARTS, post_process="delete")
    for name in ("a1", "a2"):
        home.deliver(name)
        home.run()
    second = next(it for it in records(home) if it.name.endswith("V2.json"))
    second.write_text(second.read_text()[:-1])
    lose_the_database(home, status=1)
    assert "cannot be read" in home.cli("delete", "a", "--yes").err
    assert home.stored_names() == ["a1", "a2"]
    assert home.json("status")[0]["removalsHeldUp"] == 2
    home.deliver("a3")
    home.run()
    assert home.versions() == [("a", 3)]


def test_later_files_add_to_a_product_after_a_rebuild(home):
    home.configure(PARTS, versioning="REPLACE", post_process="delete")
    for name in ("a1", "a2", "a3"):
        home.deliver(name)
        home.run()
        lose_the_database(home)
    assert (home.versions(), sorted(home.restored("a"))) == ([("a", 3)], ["a1", "a2", "a3"])


def test_later_files_add_to_a_product_of_format_1_after_a_rebuild(home):
    lose_the_database(lay_out_the_first(home))
    home.deliver("tidy/day-3")
    home.run("tidy")
    assert home.versions("--chain", "tidy") == [("day", 3)]
    assert sorted(home.restored("day")) == ["day-1", "day-2", "day-3"]


def test_a_deletion_outlives_the_disk_and_the_database_until_a_new_delivery(home):
    source = home.deliver("a", mtime=1000)
    home.run()
    os.utime(source, (2000, 2000))
    home.run()
    home.cli("delete", "a", "--yes")
    shutil.rmtree(home / "archive")
    home.cli("verify", "--repair", "--new-storage", "Local")
    lose_the_database(home)
    home.run()
    assert (home.versions(), home.states()) == ([], {"a": ("FINISHED", "DELETED")})
    source.touch()
    home.run()
    assert home.versions() == [("a", 2)]


def test_an_old_deletion_does_not_remove_a_later_record_with_its_number(home):
    """As when a disk that was given up as lost is found again."""
    home.configure(post_process="delete")
    home.deliver("a", "withdrawn")
    home.run()
    home.cli("delete", "a", "--yes")
    (home / "archive").rename(home / "lost")
    lose_the_database(home)
    home.deliver("a", "only copy")
    home.run()
    (home / "lost/deleted").rename(home / "archive/deleted")
    for _ in range(2):
        home.cli("rebuild")
        assert home.restored("a") == {"a": b"only copy"}
        shutil.rmtree(home / ".dataprovider")


def test_a_version_of_format_1_that_is_deleted_now_stays_deleted(home):
    lay_out_the_first(home).cli("delete", "finished", "--yes")
    lose_the_database(home)
    home.start("run").wait()
    assert home.versions("--provider-id", "finished") == []


def test_a_product_too_large_to_list_its_files_twice_is_restored_too(home):
    home.configure(PARTS, versioning="REPLACE", post_process="delete")
    for name in ("a1", "a2"):
        home.deliver(name)
        home.run(prepare=leave_no_room_for_the_list_of_files)
        assert b'"files":[]' in records(home)[0].read_bytes()
        lose_the_database(home)
    assert (home.versions(), sorted(home.restored("a"))) == ([("a", 2)], ["a1", "a2"])


def test_a_rebuild_finishes_a_replace_that_was_cut_short(home):
    home.configure(versioning="REPLACE")
    home.deliver("a", "first")
    home.run()
    home.deliver("a", "second")
    home.start("run", prepare=die_before_the_commit).wait()
    lose_the_database(home)
    assert (home.versions(), home.stored_names()) == ([("a", 2)], ["a"])
    home.cli("verify")


def test_a_revision_that_one_storage_missed_wins_and_is_written_there(home):
    use(home, TWO | {"C": {"path": "c"}}, ["A", "B"])
    home.deliver("p")
    home.run()
    (home / "b").rename(home / "away")
    assert "not written yet" in home.cli("replicate", "--to=C", status=1).err
    (home / "away").rename(home / "b")
    lose_the_database(home)
    assert {json.loads(record_of(home, it, "p").read_text())["revision"] for it in "abc"} == {2}
    assert "all intact" in home.cli("verify").out


def test_a_retirement_survives_a_rebuild(home):
    archived_twice_over(home)
    use(home, chain_has=["B"])
    home.cli("retire", "A")
    lose_the_database(home)
    assert home.json("verify") == []


def test_damage_in_two_storages_is_listed_for_both_after_a_rebuild(home):
    home.configure(site={"storages": {"A": "a", "B": "b"}}, storages=["A", "B"])
    home.deliver("x.dat", "good")
    home.run()
    for storage in "ab":
        next((home / storage).rglob("x.dat")).write_text("evil")
    home.cli("verify", status=1)
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert [it["damaged"] for it in home.json("status")[0]["storages"]] == [1, 1]
