"""What may pass is tried again, what will not is given up, and names may be used again."""

import os
import shutil
from functools import partial

import pytest

from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE, ONE_KIND, THREE_KINDS, WITH_NOTES
from tests.support.sips import sip, submit
from tests.support.trees import FOLDERS, lay_out, tree_of

pytestmark = pytest.mark.slow


def test_a_service_stores_by_itself_what_failed_while_the_storage_was_away(site):
    site.deliver("a")
    site.run()
    (site / "archive").rename(site / "away")
    site.deliver("b")
    site.run(status=1)
    (failed,) = submit(site, sip("by hand", site.write("c")), status=1)
    assert failed["nextTry"]
    assert "tries again from" in site.cli("explain", "b").out
    service = site.serve()
    wait_for(lambda: service.out.count("STORAGE_UNAVAILABLE") >= 2)
    (site / "away").rename(site / "archive")
    site.wait_until_ingested(2)
    wait_for(lambda: site.versions() == [("a", 1), ("b", 1), ("by hand", 1)])


def test_a_later_run_tries_again_but_not_what_cannot_pass(home):
    home.deliver("large", "x" * 100_000)
    home.run(status=1, prepare=partial(faults.fill_storage_after, 50_000))
    (lasting,) = submit(home, sip("by hand", home / "missing"), status=1)
    assert lasting["nextTry"] is None
    home.run(prepare=partial(faults.shift_clock, 10))
    assert home.states() == {"large": ("FINISHED", "INGESTED")}


def test_move_keeps_each_file_of_a_name_that_is_used_every_day(home):
    home.configure(post_process={"plugin": "move", "to": "done"})
    for day in ("1", "2", "2", "3"):
        home.deliver("daily.csv", day)
        home.run()
    assert tree_of(home / "done") == {
        ".dataprovider-moved": b"",
        "daily.csv": b"1",
        "daily.V2.csv": b"2",
        "daily.V3.csv": b"3",
    }
    assert os.listdir(home / "incoming") == []


def test_move_keeps_a_changed_folder_together(home):
    home.configure(FOLDERS, post_process={"plugin": "move", "to": "done"})
    for content in (b"1", b"2"):
        lay_out(home / "incoming/s.zarr", {"same": b"0", "in/a": content})
        home.run()
    assert tree_of(home / "done/s.zarr") == {"same": b"0", "in/a": b"1"}
    assert tree_of(home / "done/s.V2.zarr") == {"same": b"0", "in/a": b"2"}


def test_an_acknowledgement_is_withdrawn_at_the_first_sight_of_new_content(home):
    home.configure(post_process="acknowledge")
    path, acknowledgement = home.deliver("a", "one"), home / "incoming/ack_regards/a.regards"
    home.run()
    path.touch()
    home.run()
    assert acknowledgement.exists()
    home.configure(post_process="acknowledge", settle="1h")
    home.deliver("a", "two")
    home.run()
    assert not acknowledgement.exists()
    home.configure(post_process="acknowledge")
    home.run()
    assert os.listdir(acknowledgement.parent) == ["a.regards"]


@pytest.mark.parametrize("loses_the_database", [False, True])
def test_a_chain_that_is_renamed_and_moved_carries_on(site, loses_the_database):
    site.configure(WITH_NOTES, post_process="delete", versioning="REPLACE")
    site.deliver("a.dat", "data")
    site.run()
    kinds = {key: it | {"paths": "elsewhere"} for key, it in WITH_NOTES["files"].items()}
    chain = WITH_NOTES | {"files": kinds, "settle": 0, "post_process": "delete"}
    site.write("elsewhere/a.txt", "notes")
    site.configure(site={"chains": {"new": chain}})
    assert "formerly: inbox" in site.run(status=1)["failures"][0]["error"]
    site.configure(site={"chains": {"new": chain | {"formerly": "inbox"}}})
    if loses_the_database and not site.settings:
        shutil.rmtree(site / ".dataprovider")
        site.cli("rebuild")
    site.run()
    assert site.restored("a") == {"a.dat": b"data", "a.txt": b"notes"}
    assert [(it["chain"], it["failed"]) for it in site.json("status")] == [("new", 0)]
    assert site.versions("--chain", "new") == [("a", 1), ("a", 2)]


def test_a_former_name_must_be_free(home):
    home.configure(site={"chains": {"a": ONE_KIND, "b": ONE_KIND | {"formerly": "a"}}})
    assert '"a" is in use' in home.cli("check", status=2).err


def test_a_delivery_after_ignored_is_sent_anew(home):
    home.configure(versioning="IGNORE")
    for content in ("bad", "good"):
        home.deliver("a", content)
        home.run()
    home.cli("delete", "a", "--yes")
    home.deliver("a", "good")
    home.run()
    assert home.restored("a") == {"a": b"good"}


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


def test_a_failed_file_that_has_gone_is_no_failure_after_the_next_scan(home):
    home.configure(validate={"plugin": "size", "min": 1})
    path = home.deliver("a", "")
    home.run(status=1)
    path.unlink()
    home.run()
    assert home.json("status")[0]["failed"] == 0
    assert home.files()["a"]["error"].startswith(
        "it went away before it was archived. It was INVALID"
    )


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


def test_a_renamed_chain_stays_paused(home):
    home.cli("pause", "inbox")
    home.configure(
        site={"chains": {"new": {"files": {"data": {"paths": "incoming"}}, "formerly": "inbox"}}}
    )
    assert home.json("status", "new")[0]["paused"]


def test_a_correction_is_acknowledged_after_the_scan_path_has_moved(home):
    def configure(path):
        kinds = {key: {"paths": path, "glob": f"*.{key}"} for key in ("dat", "hdr")}
        naming = {"plugin": "filename", "remove_extension": True}
        home.configure(files=kinds, product=naming, post_process=["acknowledge", "delete"])

    configure("incoming")
    home.deliver("a.dat")
    home.deliver("a.hdr")
    home.run()
    (home / "incoming").rename(home / "moved")
    configure("moved")
    corrected = home.write("moved/a.hdr", "corrected")
    assert (home.run()["ingested"], corrected.exists()) == (1, False)
