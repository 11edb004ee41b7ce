"""No part of a file passes for the whole."""

import hashlib
import mmap
import os

import pytest

from dataprovider.sources import disk, file_systems
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE
from tests.support.trees import FOLDERS, sums

pytestmark = pytest.mark.slow


def on_a_share_that_repeats_the_senders_time():
    """As a FUSE or SMB mount may, it gives the modification time as the change time."""
    faults.inject(file_systems, "is_local", lambda _: False)
    faults.inject(disk, "stamp_of", lambda it: (it.st_size, it.st_mtime_ns, it.st_mtime_ns))


def without_leases():
    faults.inject(file_systems, "is_local", lambda _: False)


def test_this_kernels_file_systems_are_told_from_others(home):
    assert file_systems.is_on_a_local_one("/dev/shm")
    assert not file_systems.is_on_a_local_one("/proc")


def test_on_a_share_a_file_must_stay_the_same_between_two_looks(home):
    home.configure(settle="1h", post_process="delete")
    home.deliver("a", mtime=1_000_000_000.5)
    assert home.run(prepare=on_a_share_that_repeats_the_senders_time)["arriving"] == 1
    home.configure(settle="1s", post_process="delete")
    assert home.run(prepare=on_a_share_that_repeats_the_senders_time)["ingested"] == 1


@pytest.mark.parametrize("prepare", [None, without_leases], ids=["by a lease", "by /proc"])
@pytest.mark.parametrize("way", ["open", "mapped", "in a folder"])
def test_a_file_that_is_being_written_is_not_removed(home, way, prepare):
    home.configure(*[FOLDERS] * (way == "in a folder"), post_process=["acknowledge", "delete"])
    path = home.deliver("s.zarr/a" if way == "in a folder" else "a", "....")
    with path.open("r+b", buffering=0) as file:
        writer = file
        if way == "mapped":
            writer = mmap.mmap(file.fileno(), 0)
            file.close()
        assert home.run(prepare=prepare)["arriving"] == 1
        assert "open for writing" in home.cli("explain", path).out
        writer.write(b"page")
        writer.close()
    home.run(prepare=prepare)
    (aip,) = home.aips()
    assert home.restored(aip["id"]) == {"a": b"page"}
    assert not path.exists()


def test_what_is_written_through_a_mapping_is_read_once_that_is_closed(home):
    with home.deliver("a", "....").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:2] = b"pa"
        home.run()
        mapped[2:] = b"ge"  # the page is dirty already, so no time changes
    home.run()
    assert home.restored("a") == {"a": b"page"}
    assert home.run()["scanned"] == 0


def test_a_file_that_is_opened_after_it_was_read_stays(home):
    home.plugin(GATE)
    home.configure(sip="gate", post_process="delete")
    path, hold = home.deliver("a", "first"), home.write("hold")
    running = home.start("run")
    wait_for((home / "holding").exists)
    with path.open("a") as file:
        hold.unlink()
        running.expect(0)
        assert "open for writing" in home.cli("explain", "a").out
        file.write(" and more")
    home.run()
    assert (home.restored("a"), path.exists()) == ({"a": b"first and more"}, False)


@pytest.mark.parametrize("mtime", [0, None, 4e9], ids=["back-dated", "now", "ahead"])
def test_a_marker_vouches_for_one_delivery(home, mtime):
    home.configure(validate="marker_file", post_process="delete")
    for day in ("first", "first", "third"):
        home.deliver("a", day, mtime)
        home.deliver("a.done", "")
        home.run()
        home.deliver("a", "a part", mtime)
        assert home.run()["arriving"] == 1
    assert len(home.aips()) == 2
    assert home.restored("a") == {"a": b"third"}


def test_a_corrected_checksum_file_is_judged_again_and_one_that_never_comes_is_overdue(home):
    home.configure(validate="checksum_file", overdue_after="1s")
    home.deliver("a", "data")
    home.deliver("a.md5", "0" * 32)
    home.deliver("lonely")
    home.run(status=1)
    assert home.run()["failed"] == 0
    home.deliver("a.md5", sums({"a": b"data"}))
    assert home.run()["ingested"] == 1
    wait_for(lambda: home.json("status")[0]["overdue"] == 1)
    assert home.run()["overdueFiles"] == 1


def test_checksum_files_are_read_by_their_syntax(home):
    home.configure(validate="checksum_file")
    forms = (
        "MD5 ({path}) = {sum}\n",
        "{sum} *C:\\out\\{path}\r\n" + "0" * 32 + " *C:\\out\\other\r\n",
        "MD5 hash of {path}:\r\n{sum}\r\nCertUtil: -hashfile command completed successfully.\r\n",
        "file {path}, checksum: {sum}",
    )
    for number, form in enumerate(forms):
        home.deliver(name := f"{number:032}.dat", "data")
        home.deliver(f"{name}.md5", sums({name: b"data"}, form=form))
    assert home.run()["ingested"] == len(forms)


def chmod_after_a_part(home):
    home.deliver("a.dat", "a part")
    (home / "incoming/a.done").chmod(0o666)


def link_before_a_part(home):
    os.link(home / "incoming/a.done", home / "kept")
    home.deliver("a.dat", "a part")


def move_before_a_part(home):
    (home / "incoming").rename(home / "moved")
    home.configure(
        files={"data": {"paths": "moved"}}, validate="marker_file", post_process="delete"
    )
    home.run()
    home.write("moved/a.dat", "a part")


def reject_before_a_part(home):
    home.configure(validate=["marker_file", {"plugin": "size", "min": 1}], post_process="delete")
    home.deliver("a.dat", "")
    home.deliver("a.done", "again")
    home.run(status=1)
    home.deliver("a.dat", "a part")
    home.run()


@pytest.mark.parametrize(
    "meddle", [chmod_after_a_part, link_before_a_part, move_before_a_part, reject_before_a_part]
)
def test_nothing_but_writing_it_makes_a_marker_new(home, meddle):
    home.configure(validate="marker_file", post_process="delete")
    home.deliver("a.dat")
    home.deliver("a.done")
    home.run()
    meddle(home)
    assert (home.run()["arriving"], home.versions()) == (1, [("a.dat", 1)])


def test_every_fresh_companion_counts_in_any_spelling(home):
    home.configure(validate="checksum_file")
    digest = hashlib.md5(b"data").hexdigest()
    companions = {"a.md5": f"{digest}  -", "b.md5": f"{digest} *B.DAT", "e\u0301.md5": digest}
    for name in ("a", "b", "\u00e9", "two"):
        home.deliver(f"{name}.dat", "data")
    for name, text in (companions | {"two.md5": digest, "two.sha256": "0" * 64}).items():
        home.deliver(name, text)
    report = home.run(status=1)
    assert (report["ingested"], "two.sha256 says" in report["failures"][0]["error"]) == (3, True)
    home.deliver("a.dat", "new")
    home.deliver("a.sha256", hashlib.sha256(b"new").hexdigest())
    assert home.run()["ingested"] == 1


def test_a_waiting_file_is_listed_if_it_is_overwritten_and_not_if_it_grows(home):
    home.configure(validate="marker_file")
    lost = []
    for content in ("mon", "monday", "tuesday"):
        home.deliver("a", content)
        lost.append(home.run()["neverArchived"])
    assert lost == [0, 0, 1]
