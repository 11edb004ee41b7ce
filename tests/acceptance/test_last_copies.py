"""Stored bytes go only on evidence, and a version number has one record."""

import errno
import hashlib
import json
import os
import shutil
import signal
from functools import partial

import pytest

from dataprovider.acquisition.submission import sending
from dataprovider.archive.storage import durability
from dataprovider.archive.storage.local import LocalStorage
from dataprovider.ingest.planning import Planner
from dataprovider.ingest.worker import IngestWorker
from tests.released.kept_site import lay_out_the_first
from tests.support import faults
from tests.support.home import THREE_KINDS
from tests.support.sips import collection, sip, submit

pytestmark = pytest.mark.slow

TWO_STORAGES = {"storages": {"Local": "archive", "Cold": "cold"}}
PARTS = {
    "files": {"data": {"paths": "incoming", "count": {"min": 1}}},
    "product": {"plugin": "filename", "max_length": 1},
}


def records(home, storage="archive"):
    return [it for it in home.stored(storage) if it.suffix == ".json"]


def lose_the_database(home, status=0):
    shutil.rmtree(home / ".dataprovider")
    return home.json("rebuild", status=status)


def test_a_record_carries_its_checksum_as_the_manual_says(home):
    home.deliver("a")
    home.run()
    data = records(home)[0].read_bytes()
    assert hashlib.sha256(data[:-77]).hexdigest() == json.loads(data)["sha256"]


@pytest.mark.parametrize("damaged", ["archive", "cold"])
def test_a_repair_goes_from_the_sound_record_to_the_damaged_one(home, damaged):
    home.configure(site=TWO_STORAGES, storages=["Local", "Cold"], categories="right")
    home.deliver("a")
    home.run()
    (record,) = records(home, damaged)
    sound = record.read_text()
    record.write_text(sound.replace("right", "wrong"))
    assert [it["problem"] for it in lose_the_database(home, status=1)] == ["unreadable"]
    home.cli("verify", "--repair")
    assert [it.read_text() for it in records(home) + records(home, "cold")] == [sound] * 2


@pytest.mark.parametrize("damaged", ["archive", "cold"])
def test_records_with_no_checksum_that_disagree_are_left_to_the_operator(home, damaged):
    record = next(
        it for it in records(lay_out_the_first(home), damaged) if '"finished"' in it.read_text()
    )
    sound = record.read_text()
    record.write_text(sound.replace("PAIR", "HAIR"))
    assert [it["problem"] for it in lose_the_database(home, status=1)] == ["disputed"]
    found = home.json("verify", "--repair", status=1)
    assert [(it["problem"], it["repaired"]) for it in found if it["aip"]] == [("disputed", False)]
    record.unlink()
    home.cli("rebuild")
    home.start("verify", "--repair").wait()
    assert record.read_text() == sound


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


def test_nothing_is_removed_while_a_storage_cannot_be_read(home):
    home.configure(site=TWO_STORAGES, storages=["Local", "Cold"])
    for name in "ab":
        home.deliver(name)
    home.run()
    (home / "cold").rename(home / "away")
    assert "still to be removed" in home.cli("delete", "a", "--yes").err
    assert home.stored_names() == ["a", "b"]
    (home / "archive").rename(home / "away too")
    assert "Nothing was deleted" in home.cli("delete", "b", "--yes", status=3).err
    (home / "away").rename(home / "cold")
    (home / "away too").rename(home / "archive")
    lose_the_database(home)
    assert home.versions() == [("b", 1)]
    assert home.stored_names() + home.stored_names("cold") == ["b", "b"]


def be_full_until_a_file_goes(path):
    put = LocalStorage.put

    def put_if_there_is_room(*arguments):
        if path.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        put(*arguments)

    faults.inject(LocalStorage, "put", put_if_there_is_room)


def test_deleting_makes_room_on_a_full_disk(home):
    home.deliver("a")
    home.run()
    (copy,) = (it for it in home.stored() if it.name == "a")
    home.cli("delete", "a", "--yes", prepare=partial(be_full_until_a_file_goes, copy))
    assert (home.stored(), len(list(home.folder.glob("archive/deleted/*/*")))) == ([], 1)


def test_a_correction_after_the_storage_has_moved_keeps_the_files(home):
    home.configure(post_process="delete")
    home.deliver("a", "only copy")
    home.run()
    (home / "archive").rename(home / "elsewhere")
    home.configure(site={"storages": {"Local": "elsewhere"}})
    submit(home, home.aips()[0] | {"id": "a"}, versioningMode="REPLACE")
    assert (home.versions(), home.restored("a")) == ([("a", 2)], {"a": b"only copy"})


def test_a_chain_replaces_only_its_own_versions(home):
    home.configure(versioning="REPLACE")
    for content in ("one", "two"):
        home.deliver("a", content)
        home.run()
        submit(home, sip("a", home.write("by hand", content)), sessionOwner="inbox")
    assert home.versions() == [("a", 2), ("a", 3), ("a", 4)]


def test_a_version_that_only_refers_to_a_file_does_not_replace_its_copy(home):
    home.configure(PARTS, versioning="REPLACE", post_process="delete")
    home.deliver("a1")
    home.run()
    home.configure(PARTS, versioning="REPLACE", reference="Disk")
    home.deliver("a2")
    home.run()
    assert home.stored_names() == ["a1"]


def clash(home):
    home.configure(
        files={"data": {"paths": ["north", "south"]}}, versioning="REPLACE", post_process="delete"
    )
    home.write("south/.keep")
    home.write("north/a", "north")
    home.run()
    newcomer = home.write("south/a", "south")
    for _ in range(2):
        home.start("run").wait()
        assert "REPLACE would erase" in home.products("--failed")["a"]["error"]
    assert home.restored("a") == {"a": b"north"}
    return newcomer


@pytest.mark.parametrize(
    ("target", "versions"), [("south/b", [("a", 1), ("b", 1)]), ("north/a", [("a", 2)])]
)
def test_a_namesake_is_listed_until_it_is_renamed_or_moved(home, target, versions):
    clash(home).rename(home / target)
    home.run()
    assert (home.versions(), home.products("--failed")) == (versions, {})


def test_a_namesake_that_was_let_in_never_erases_the_earlier_file(home):
    clash(home)
    for mode in ("INC_VERSION", "REPLACE"):
        home.configure(files={"data": {"paths": ["north", "south"]}}, versioning=mode)
        home.write("south/a", mode)
        home.run()
    assert home.versions() == [("a", 1), ("a", 3)]


@pytest.mark.parametrize("is_header_left", [False, True])
def test_two_deliveries_are_never_mixed(home, is_header_left):
    home.configure(THREE_KINDS)
    data, header, notes = (home.deliver(f"mon/a.{it}", "mon") for it in ("dat", "hdr", "txt"))
    home.run()
    for path in (data, notes) if is_header_left else (data, header, notes):
        path.unlink()
    home.deliver("tue/a.dat", "tue")
    home.run(status=int(is_header_left))
    assert home.states()["a"][0] == ("INVALID" if is_header_left else "ACQUIRING")
    header.unlink(missing_ok=True)
    home.deliver("tue/a.hdr", "tue")
    home.run()
    assert (len(home.aips()), home.restored("a")) == (2, {"a.dat": b"tue", "a.hdr": b"tue"})


def die_before_the_commit():
    faults.inject(IngestWorker, "_commit", lambda *_: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.parametrize("is_mounted", [True, False])
def test_a_deposit_that_a_crash_left_whole_is_listed_and_its_number_not_given_again(
    site, is_mounted
):
    site.configure(site=TWO_STORAGES, storages="Cold")
    site.deliver("a", "first")
    site.start("run", prepare=die_before_the_commit).wait()
    site.configure(site=TWO_STORAGES)
    site.deliver("a", "second")
    if not is_mounted:
        (site / "cold").rename(site / "away")
        assert "STORAGE_UNAVAILABLE" in site.cli("run", status=1).out
        (site / "away").rename(site / "cold")
    site.cli("run")
    site.cli("restart-errors")
    assert [site.restored(it["id"])["a"] for it in site.aips()] == [b"first", b"second"]
    site.cli("verify")


def remove_before_the_flush(name):
    flush = LocalStorage.flush

    def remove_and_flush(self, keys, witness=None):
        for key in (it for it in keys if it.endswith(name)):
            self.remove(key)
        flush(self, [it for it in keys if not it.endswith(name)], witness)

    faults.inject(LocalStorage, "flush", remove_and_flush)


def test_a_copy_that_vanishes_before_the_commit_gets_no_success(home):
    home.configure(post_process="delete")
    home.deliver_many(20)
    (failure,) = home.run(status=1, prepare=partial(remove_before_the_flush, "00007.dat"))[
        "failures"
    ]
    assert "vanished" in failure["error"]
    assert os.listdir(home / "incoming") == ["00007.dat"]
    home.cli("verify")


def trace_opens_and_syncfs(log):
    steps, open_file = [], os.open

    def opening(path, *arguments, **options):
        steps.append((descriptor := open_file(path, *arguments, **options), str(path)))
        return descriptor

    def syncfs(descriptor):
        opened_at = max(at for at, (it, _) in enumerate(steps) if it == descriptor)
        log.write_text(str(sum("/files/" in path for _, path in steps[opened_at:])))
        return 0

    os.open = opening
    faults.inject(durability._libc, "syncfs", syncfs)
    faults.inject(durability, "_syncfs_suffices", lambda *_: True)


def test_the_descriptor_for_syncfs_is_opened_before_the_first_write(home):
    home.deliver_many(16)
    home.run(prepare=partial(trace_opens_and_syncfs, home / "written since"))
    assert (home / "written since").read_text() == "16"


@pytest.mark.parametrize(("name", "versions"), [("a1", [("a", 1), ("a", 2)]), ("a2", [("a", 2)])])
def test_a_product_goes_on_after_its_scan_path_was_renamed(home, name, versions):
    """Nothing shows that the new folder is the old one, so a namesake erases nothing."""
    count = 1 if name == "a1" else {"min": 1}
    for folder, delivered in (("incoming", "a1"), ("renamed", name)):
        kind = {"paths": folder, "count": count}
        home.configure(PARTS, files={"data": kind}, versioning="REPLACE", post_process="delete")
        home.write(f"{folder}/{delivered}")
        home.run()
        (home / folder).rmdir()
    assert (home.versions(), sorted(home.restored("a"))) == (versions, sorted({"a1", name}))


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


def test_verify_says_which_leftovers_may_matter(home):
    for name in "ab":
        home.deliver(name)
    home.run()
    home.cli("delete", "b", "--yes")
    for path in (*records(home), *home.folder.glob("archive/deleted/*/*")):
        path.write_text("")
    lose_the_database(home, status=1)
    found = home.json("verify", status=1)
    assert sorted(it["problem"] for it in found) == ["stray", "unreadable", "unreadable"]
    assert ["last copy" in it["detail"] for it in found if it["problem"] == "stray"] == [True]
    assert "--repair" not in home.cli("verify", status=1).out


def leave_no_room_for_the_list_of_files():
    faults.inject(sending, "LARGEST_DOCUMENT", 0)


def test_a_product_too_large_to_list_its_files_twice_is_restored_too(home):
    home.configure(PARTS, versioning="REPLACE", post_process="delete")
    for name in ("a1", "a2"):
        home.deliver(name)
        home.run(prepare=leave_no_room_for_the_list_of_files)
        assert b'"files":[]' in records(home)[0].read_bytes()
        lose_the_database(home)
    assert (home.versions(), sorted(home.restored("a"))) == ([("a", 2)], ["a1", "a2"])


def take_no_reference_for_ours():
    faults.inject(Planner, "_is_ours", lambda *_: False)


def test_a_file_that_a_version_only_refers_to_outlives_the_version_that_stored_it(home):
    home.deliver("a")
    home.run()
    (first,) = home.aips()
    home.write("fix.json", json.dumps(collection(first | {"id": "a"})))
    home.cli("submit", "fix.json", prepare=take_no_reference_for_ours)
    home.cli("delete", first["id"], "--yes")
    assert home.stored_names() == ["a"]


def test_a_rebuild_finishes_a_replace_that_was_cut_short(home):
    home.configure(versioning="REPLACE")
    home.deliver("a", "first")
    home.run()
    home.deliver("a", "second")
    home.start("run", prepare=die_before_the_commit).wait()
    lose_the_database(home)
    assert (home.versions(), home.stored_names()) == ([("a", 2)], ["a"])
    home.cli("verify")
