import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pytest

from dataprovider.ingest.worker import IngestWorker
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE, WITH_NOTES
from tests.support.sips import sip, submit

TWO_STORAGES = {"storages": {"Local": "archive", "Cold": "cold"}}


def copy_of(home, name, storage="archive"):
    return next(it for it in home.stored(storage) if it.name == name)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def problems(lines):
    return sorted((os.path.basename(it["file"]), it["problem"], it["repaired"]) for it in lines)


def test_damage_is_found_and_repaired_from_a_second_storage(site):
    site.configure(site=TWO_STORAGES, storages=["Local", "Cold"], post_process="delete")
    site.deliver("flipped", os.urandom(2_000_000))
    site.deliver("lost")
    site.run()
    before = {path: path.read_bytes() for path in site.stored()}
    flip_a_byte(copy_of(site, "flipped"))
    copy_of(site, "lost").unlink()
    flip_a_byte(record := next(it for it in site.stored() if it.suffix == ".json"))
    found = sorted([("flipped", "altered"), ("lost", "missing"), (record.name, "altered")])

    assert problems(site.json("verify", status=1)) == [(*it, False) for it in found]
    assert site.restored("flipped")["flipped"] == copy_of(site, "flipped", "cold").read_bytes()
    assert problems(site.json("verify", "--repair")) == [(*it, True) for it in found]
    assert {path: path.read_bytes() for path in site.stored()} == before


def test_a_source_repairs_a_copy_only_if_it_is_unchanged(home):
    for name in ("same", "changed"):
        home.deliver(name)
    home.run()
    for name in ("same", "changed"):
        flip_a_byte(copy_of(home, name))
    damaged = copy_of(home, "changed").read_bytes()
    home.deliver("changed", "other bytes")
    stray = home.write(copy_of(home, "same").with_name("stray"))
    assert problems(home.json("verify", "--repair", status=1)) == [
        ("changed", "altered", False),
        ("same", "altered", True),
        ("stray", "stray", False),
    ]
    assert stray.exists()
    assert copy_of(home, "changed").read_bytes() == damaged
    assert "no intact copy" in home.cli("get", "changed", "--to", "out", status=1).err
    assert os.listdir(home / "out") == []


def test_a_new_disk_is_filled_again(home):
    home.configure(site=TWO_STORAGES, storages=["Local", "Cold"])
    home.deliver("a")
    home.run()
    before = home.stored("cold")
    shutil.rmtree(home / "cold")
    home.cli("verify", "--repair", "--new-storage", "Cold")
    assert home.stored("cold") == before


@pytest.fixture
def lived_in(home):
    home.configure(WITH_NOTES, site=TWO_STORAGES, storages=["Local", "Cold"], categories="C")
    for names in (["a.dat", "b.dat", "gone.dat"], ["a.txt", "gone.txt"]):
        for name in names:
            home.deliver(name)
        home.run()
    submit(home, sip("by hand", home.write("x"), tags=["T"], bbox=[0, 0, 1, 1]))
    home.cli("delete", "gone", "--yes")
    for path in home.folder.glob("incoming/gone.*"):
        path.unlink()
    return home


def test_the_catalogue_is_rebuilt_from_the_storages_alone(lived_in):
    home = lived_in
    searches = [["--all-versions"], [], ["--tag", "T"], ["--category", "C"], ["--bbox", "0,0,2,2"]]
    before = [home.cli("aips", "--json", *it).out for it in searches]
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    home.cli("rebuild")
    assert [home.cli("aips", "--json", *it).out for it in searches] == before

    stored = home.stored()
    assert home.run()["scanned"] == 0
    assert home.stored() == stored
    home.cli("verify")
    home.deliver("gone.dat", "back")
    home.run()
    assert home.versions("--provider-id", "gone") == [("gone", 1), ("gone", 3)]


def test_without_a_rebuild_nothing_is_archived_again(home):
    home.deliver("a")
    home.run()
    shutil.rmtree(home / ".dataprovider")
    assert "dataprovider rebuild" in home.cli("run", status=3).err
    home.cli("rebuild")
    home.run()
    assert home.versions() == [("a", 1)]


def test_a_damaged_record_is_reported_and_its_twin_is_used(lived_in):
    home, before = lived_in, lived_in.versions()
    next(it for it in home.stored() if it.suffix == ".json").write_text('{"format": 1, "aip"')
    shutil.rmtree(home / ".dataprovider")
    assert [it["problem"] for it in home.json("rebuild", status=1)] == ["unreadable"]
    assert home.versions() == before


def back_up_before_the_commit(database, backup):
    commit = IngestWorker._commit

    def back_up_and_commit(*arguments):
        with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(backup)) as copy:
            source.backup(copy)
        commit(*arguments)

    faults.inject(IngestWorker, "_commit", back_up_and_commit)


@pytest.mark.parametrize("runs_first", [False, True])
def test_a_backup_from_the_middle_of_a_deposit_does_not_doom_that_deposit(home, runs_first):
    home.configure(post_process="delete")
    home.deliver("a", "only copy")
    database = home / ".dataprovider/dataprovider.db"
    home.run(prepare=partial(back_up_before_the_commit, database, home / "backup"))
    shutil.rmtree(database.parent)
    home.write(database, (home / "backup").read_bytes())
    if runs_first:
        home.run()
    home.cli("rebuild")
    home.cli("restart-errors")
    assert home.states() == {"a": ("FINISHED", "INGESTED")}
    assert (home.versions(), home.restored("a")) == ([("a", 1)], {"a": b"only copy"})


def test_rebuild_says_when_a_storage_may_not_be_mounted(lived_in):
    (lived_in / "cold").rename(lived_in / "unmounted")
    assert [it["storage"] for it in lived_in.json("rebuild", status=1)] == ["Cold"]
    shutil.rmtree(lived_in / ".dataprovider")
    assert [it["storage"] for it in lived_in.json("rebuild", status=1)] == ["Cold"]
    lived_in.cli("run", status=3)
    lived_in.cli("rebuild", "--new-storage", "Cold")
    lived_in.run()


def test_a_file_sent_again_is_not_deleted_while_its_archived_copy_is_damaged(home):
    home.configure(post_process="delete")
    home.deliver("a", "right")
    home.run()
    flip_a_byte(copy_of(home, "a"))
    source = home.deliver("a", "right")
    assert "no intact copy" in home.run(status=1)["failures"][0]["error"]
    home.cli("verify", "--repair")
    home.cli("restart-errors")
    assert (source.exists(), home.restored("a")) == (False, {"a": b"right"})


def test_a_large_file_that_changes_before_it_is_copied_is_not_stored(home):
    """The ingest proves such a copy by a fast hash, and not by its checksum."""
    home.plugin(GATE)
    home.configure(sip="gate")
    path, _ = home.deliver("large", bytes(9 * 1024**2)), home.write("hold")
    command = home.start("run", "--json")
    wait_for((home / "holding").exists)
    assert len(list(home.folder.glob(".dataprovider/quick-checks/*"))) == 1
    with path.open("r+b") as file:
        file.write(b"x")
    (home / "hold").unlink()
    assert "CHECKSUM_MISMATCH" in command.expect(1).out
    assert home.stored() == []
    assert home.run()["ingested"] == 1
    home.cli("verify")


def test_a_repair_that_fails_leaves_nothing_behind(home):
    home.deliver("a")
    home.run()
    (copy,) = (it for it in home.stored() if it.name == "a")
    copy.unlink()
    copy.mkdir()
    assert "a path that can be written to" in home.cli("verify", "--repair", status=1).out
    assert [it.suffix for it in home.stored()] == [".json"]
    copy.rmdir()
    home.write("archive/stray")
    assert "yours to move away" in home.cli("verify", "--repair", status=1).out


def test_a_member_of_a_clients_metadata_is_not_taken_for_the_aip(home):
    source = home.write("incoming/a")
    submit(home, sip("a", source), aip={"id": "another"})
    assert "Checked 2 stored files of 1 AIP: all intact" in home.cli("verify").out


def test_status_and_the_metrics_tell_of_a_lost_storage_that_has_no_audit(home):
    home.deliver("a")
    home.run()
    web = home.web("web")

    def is_in_trouble():
        return 'dataprovider_storage_trouble{storage="Local"} 1.0' in web.get("/metrics").text

    assert not is_in_trouble()
    assert "mounted" not in home.cli("status").out
    (home / "archive").rename(home / "unmounted")
    assert "Is its disk mounted?" in " ".join(home.cli("status").out.split())
    wait_for(is_in_trouble)
