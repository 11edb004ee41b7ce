"""`delete`, `undelete` and purges."""

import shutil
import subprocess
import sys
from functools import partial

import pytest

from dataprovider.service import tasks
from tests.support import faults
from tests.support.home import WITH_NOTES
from tests.support.records import lose_the_database
from tests.support.two_storages import archived_twice_over, story, use

pytestmark = pytest.mark.slow


def die_before_storing():
    faults.inject(tasks, "_store", lambda *_: faults.die())


def answer_after(*command):
    """Has another command run while the question is open."""

    class Operator:
        def readline(self):
            subprocess.run([sys.executable, "-m", "dataprovider", *command], check=True)
            return "y\n"

    sys.stdin = Operator()


def test_a_deletion_can_be_undone_also_after_a_rebuild(site):
    use(site, keep="1h")
    site.deliver("p", "x" * 2048)
    site.run()
    stored = [site.stored(it) for it in "ab"]
    assert "undelete" in site.cli("delete", "p", "--yes").out
    assert (site.versions(), site.states()["p"][1]) == ([], "DELETED")
    assert "Deleted     1 version, 4.0 KiB, kept" in site.cli("status").out
    assert "all intact" in site.cli("verify").out
    if "database" not in site.settings:
        lose_the_database(site)
    site.cli("undelete", "p")
    assert (site.versions(), site.states()["p"][1]) == ([("p", 1)], "INGESTED")
    assert list(site.folder.rglob("*.deleted")) == []
    assert "is not deleted" in site.cli("undelete", "p", status=2).err
    site.cli("delete", "p", "--yes")
    assert [site.stored(it) for it in "ab"] == stored
    site.cli("delete", "p", "--yes", "--purge")
    assert [site.stored(it) for it in "ab"] == [[], []]
    assert "for good" in site.cli("undelete", "p", status=2).err
    assert [event for event, _ in story(site, "p")] == [
        "ingestion",
        "deletion",
        "recovery",
        "deletion",
        "deletion",  # the purge
    ]


@pytest.mark.parametrize("is_undone", [False, True])
def test_a_replaced_version_is_kept_for_its_time_with_the_files_that_it_shares(home, is_undone):
    use(home, base=WITH_NOTES, keep="1h", versioning="REPLACE")
    home.deliver("p.dat")
    for notes in ("first", "second"):
        home.deliver("p.txt", notes)
        home.run()
    home.cli("delete", home.aips()[0]["id"], "--yes", "--purge")
    assert home.stored_names("a") == ["p.dat", "p.txt"]
    if is_undone:
        (home / "b").rename(home / "away")  # so it keeps the record of the deletion
        home.cli("undelete", "p")
        (home / "away").rename(home / "b")
    lose_the_database(home)
    home.run(prepare=partial(faults.shift_clock, 3700))
    if is_undone:
        assert home.restored("p")["p.txt"] == b"first"
        home.cli("verify")
    else:
        assert (home.versions(), home.stored("a")) == ([], [])


def test_a_purge_by_provider_id_does_not_guess_between_a_kept_and_a_live_version(home):
    archived_twice_over(home, keep="1h")
    home.deliver("x", "wrong")
    home.run()
    (deleted,) = home.json("delete", "x", "--yes")
    assert deleted["aip"] in home.cli("delete", "x", "--purge", "--yes", status=2).err
    home.cli("delete", deleted["aip"], "--purge", "--yes")
    assert home.restored("x") == {"x": b"the good one"}
    assert home.stored_names("a") == ["x"]


def test_the_next_run_tells_a_storage_that_was_away_of_an_undeletion(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    (home / "b").rename(home / "away")
    home.cli("undelete", "x")
    (home / "away").rename(home / "b")
    home.run()
    shutil.rmtree(home / "a")
    lose_the_database(home, "--new-storage", "A")
    assert [event for event, _ in story(home, "x")] == ["ingestion", "deletion", "recovery"]


@pytest.mark.parametrize("keep_since", ["1h", "0s"])
def test_a_replacement_that_was_waiting_does_not_undo_an_undeletion(home, keep_since):
    use(home, keep="1h", versioning="REPLACE")
    for content in ("first", "the second"):
        home.deliver("x", content)
        home.run()
    home.deliver("x", "and the third")
    home.cli("run", prepare=die_before_storing, status=-9)
    assert home.versions() == [("x", 2)]
    use(home, keep=keep_since, versioning="REPLACE")
    assert home.cli("undelete", "x").out.count("Undeleted x V1") == 1
    assert home.versions() == [("x", 1), ("x", 3)]
    home.run(prepare=partial(faults.shift_clock, 3700))
    lose_the_database(home)
    assert home.versions() == [("x", 1), ("x", 3)]
    assert home.json("verify") == []


@pytest.mark.parametrize("name", ["a slip", "x"])
def test_an_undeletion_that_is_refused_changes_nothing(home, name):
    archived_twice_over(home, keep="0s", versioning="REPLACE")
    home.deliver("x", "the second")
    home.cli("run", prepare=die_before_storing, status=-9)
    home.cli("undelete", name, status=2)
    assert home.versions() == [("x", 1)]


@pytest.mark.parametrize("command", [("delete", "x", "--yes"), ("undelete", "z")])
def test_a_command_that_takes_up_waiting_requests_says_so(home, command):
    home.deliver("z")
    archived_twice_over(home, keep="1h")
    assert "waiting" not in home.cli("delete", "z", "--yes").err
    home.deliver("y")
    home.cli("run", prepare=die_before_storing, status=-9)
    assert "Requests are waiting" in home.cli(*command).err
    assert ("y", 1) in home.versions()


def test_a_purge_is_refused_if_the_version_is_replaced_during_the_question(home):
    archived_twice_over(home, keep="1h", versioning="REPLACE")
    home.deliver("x", "the second")
    said = home.cli("delete", "x", "--purge", prepare=partial(answer_after, "run"), status=3)
    assert "has just been deleted or replaced" in said.err
    assert "Deleted x" not in said.out


def test_a_purge_is_refused_if_the_version_is_undeleted_during_the_question(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    meanwhile = partial(answer_after, "undelete", "x")
    said = home.cli("delete", "x", "--purge", prepare=meanwhile, status=3)
    assert "has just been undeleted" in said.err
    assert home.restored("x") == {"x": b"the good one"}
