"""Once `retire` has succeeded, the disk may be wiped."""

import shutil
from functools import partial

import pytest

from dataprovider.archive.care.retire import Retirement
from dataprovider.ingest import worker
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE
from tests.support.in_process import back_up
from tests.support.sips import data_objects, sip, submit

pytestmark = pytest.mark.slow

SITE = {"storages": {"Old": "old", "New": "new", "Third": "third"}, "keep_deleted": "1d"}
IN_OLD = [{"pluginBusinessId": "Old"}]


def store_in(home, *storages, **chain):
    home.configure(site=SITE, storages=list(storages), post_process="delete", **chain)


@pytest.fixture
def old(home):
    """A site whose only product is in Old."""
    store_in(home, "Old")
    home.deliver("a", "first")
    home.run()
    return home


def move_to_new(home):
    store_in(home, "New")
    home.cli("replicate", "--to", "New")


def retire_and_wipe(home):
    move_to_new(home)
    said = home.cli("retire", "Old")
    shutil.rmtree(home / "old")
    return said


def test_a_failed_request_is_not_stored_there_later(old):
    (old / "old").rename(old / "away")
    old.deliver("b", "precious")
    old.run(status=1)
    (old / "away").rename(old / "old")
    move_to_new(old)
    assert "1 failed request named Old" in old.cli("retire", "Old").err
    assert old.json("explain", "b")[0]["why"].startswith("STORAGE_RETIRED")
    before = old.stored("old")

    (request,) = old.json("retry", status=1)
    assert request["errors"][0].startswith("STORAGE_RETIRED: Old is retired")
    assert (old.stored("old"), (old / "incoming/b").exists()) == (before, True)
    old.cli("restart-errors")
    assert old.stored_names("new") == ["a", "b"]


def test_an_undecided_request_holds_it_up_until_it_is_decided_and_copied(old):
    sent = sip("a", old.write("second", "second"))
    (request,) = submit(old, sent, versioningMode="MANUAL", storages=IN_OLD)
    move_to_new(old)
    (obstacle,) = old.json("retire", "Old", status=1)
    assert (obstacle["request"], "`decide` it" in obstacle["problem"]) == (
        request["requestId"],
        True,
    )
    old.cli("decide", request["requestId"], "INC_VERSION")
    old.cli("retire", "Old", status=1)
    retire_and_wipe(old)
    assert old.restored("a") == {"second": b"second"}


def die_before_storing():
    faults.inject(worker.IngestWorker, "store_next", lambda *_: faults.die())


def test_a_granted_request_holds_it_up(old):
    old.deliver("b")
    old.cli("run", prepare=die_before_storing, status=-9)
    move_to_new(old)
    assert "it is needed by 1 request" in old.cli("retire", "Old", status=1).err


def submit_meanwhile(folder):
    """A client's SIP is stored after every version has been let go of."""
    carry_out = Retirement.carry_out

    def and_submit(self):
        carry_out(self)
        (folder / "let-go").touch()
        wait_for((folder / "submitted").exists)

    faults.inject(Retirement, "carry_out", and_submit)


def test_a_version_that_is_stored_there_at_the_last_moment_holds_it_up(old):
    move_to_new(old)
    retiring = old.start("retire", "Old", prepare=partial(submit_meanwhile, old.folder))
    wait_for((old / "let-go").exists)
    submit(old, sip("late", old.write("late")), storages=IN_OLD)
    old.write("submitted")
    assert "it has just got a new AIP" in retiring.expect(1).err


def test_neither_a_client_nor_a_default_leads_there(old):
    retire_and_wipe(old)
    (request,) = submit(old, sip("b", old.write("b")), storages=IN_OLD, status=1)
    assert request["errors"][0].startswith("STORAGE_RETIRED")

    old.configure(site=SITE)  # A chain with no `storages` takes the first.
    assert "Old is retired" in old.cli("check", status=1).err
    old.deliver("c")
    assert "STORAGE_RETIRED" in old.run(status=1)["failures"][0]["error"]

    old.configure(site=SITE, reference="Tape")  # Its record needs a home.
    old.cli("restart-errors")
    assert old.versions() == [("a", 1), ("c", 1)]
    assert not (old / "old").exists()


def test_a_retired_storage_does_not_count_as_the_other_copy(old):
    move_to_new(old)
    old.cli("delete", "a", "--yes")
    old.cli("retire", "Old")
    store_in(old, "Third")
    (obstacle,) = old.json("retire", "New", status=1)
    assert "kept only there" in obstacle["problem"]
    shutil.rmtree(old / ".dataprovider")
    old.cli("rebuild")
    old.cli("retire", "New", status=1)


@pytest.mark.parametrize("database", ["kept", "lost", "from a backup"])
def test_all_goes_on_with_the_wiped_disk_still_in_the_configuration(old, database):
    path = old / ".dataprovider/dataprovider.db"
    back_up(path, old / "backup.db")
    move_to_new(old)
    old.cli("delete", "a", "--yes")
    retire_and_wipe(old)
    if database != "kept":
        shutil.rmtree(path.parent)
    if database == "from a backup":
        path.parent.mkdir()
        (old / "backup.db").rename(path)
    for command in ("rebuild", "check", "verify --repair", "delete a --yes --purge", "run"):
        assert "Old" not in old.cli(*command.split()).err
    assert "Old: retired" in old.cli("status").out
    assert (old.stored_names("new"), (old / "old").exists()) == ([], False)


def test_it_is_used_again_only_by_name(old):
    move_to_new(old)
    old.cli("retire", "Old")
    assert "in use again" in old.cli("replicate", "--to", "Old").err
    old.cli("retire", "Old")
    store_in(old, "Old")
    old.deliver("b")
    old.run()
    assert "b" in old.stored_names("old")


def test_a_run_that_began_before_the_retirement_does_not_store_there(old):
    old.plugin(GATE)
    store_in(old, "Old", sip="gate")
    hold = old.write("hold")
    old.deliver("b")
    running = old.start("run", "--json")
    wait_for((old / "holding").exists)
    retire_and_wipe(old)
    hold.unlink()
    assert "STORAGE_RETIRED" in running.expect(1).out
    assert (old / "incoming/b").exists()


def test_a_version_that_is_undeleted_afterwards_does_not_point_there(old):
    move_to_new(old)
    old.cli("delete", "a", "--yes")
    retire_and_wipe(old)
    old.cli("undelete", "a")
    (data_object,) = data_objects(old.aips()[0])
    assert [it["storage"] for it in data_object["locations"]] == ["New"]
