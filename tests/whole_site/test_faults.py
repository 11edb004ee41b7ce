import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pytest

from tests.support import faults, servers
from tests.support.commands import wait_for
from tests.support.home import GATE

pytestmark = pytest.mark.slow


def test_a_full_storage_fails_what_does_not_fit_and_keeps_no_part_of_it(site):
    site.deliver("small", "x")
    site.deliver("large", "x" * 100_000)
    (failure,) = site.run(status=1, prepare=partial(faults.fill_storage_after, 50_000))["failures"]
    assert failure["error"] == "STORAGE_FULL: large, in storage Local: No space left on device."
    assert site.stored_names() == ["small"]
    assert site.json("restart-errors")[0]["ingested"] == 1
    site.cli("verify")


@pytest.mark.parametrize("room", [400_000, 900_000, 1_600_000])
def test_a_database_that_cannot_grow_ends_the_run_and_loses_nothing(home, room):
    home.run()
    home.deliver_many(400)
    failed = home.cli("run", status=3, prepare=partial(faults.limit_file_size, room))
    assert "dataprovider.db cannot be used" in failed.err
    home.run()
    assert home.versions() == [(f"{number:05}.dat", 1) for number in range(400)]
    home.cli("verify")


def test_a_read_only_storage(home):
    home.deliver("a")
    home.run()
    folders = [home / "archive", *(it for it in (home / "archive").rglob("*") if it.is_dir())]
    for folder in folders:
        folder.chmod(0o555)
    home.deliver("b")
    (failure,) = home.run(status=1, prepare=faults.without_privileges)["failures"]
    assert failure["error"] == "STORAGE_ERROR: b, in storage Local: Permission denied."
    assert "cannot write" in home.cli("check", status=1, prepare=faults.without_privileges).err
    for folder in folders:
        folder.chmod(0o755)
    assert home.json("restart-errors")[0]["ingested"] == 1


def test_unreadable_files_and_folders_are_listed_and_taken_once_they_can_be_read(home):
    home.deliver("fine")
    closed = [home.deliver("secret"), home.deliver("locked/inside").parent]
    for path in closed:
        path.chmod(0)
    report = home.run(status=1, prepare=faults.without_privileges)
    assert report["ingested"] == 1
    assert ["Permission denied" in it["error"] for it in report["failures"]] == [True, True]
    assert home.json("since", "inbox")[0]["since"] is None
    for path in closed:
        path.chmod(0o755)
    assert home.run(prepare=faults.without_privileges)["ingested"] == 2


def test_a_file_replaced_or_removed_between_scan_and_copy(site):
    site.plugin(GATE)
    site.configure(sip="gate")
    replaced, removed = site.deliver("replaced", "old"), site.deliver("removed", "gone")
    site.write("hold")
    running = site.start("run")
    wait_for((site / "holding").exists)
    replaced.write_text("new")
    removed.unlink()
    (site / "hold").unlink()
    running.expect(1)
    codes = {name: it["error"].partition(":")[0] for name, it in site.products().items()}
    assert codes == {"replaced": "CHECKSUM_MISMATCH", "removed": "FILE_MISSING"}
    assert site.stored() == []

    assert site.json("restart-errors", status=1)[0]["ingested"] == 1
    assert site.restored("replaced") == {"replaced": b"new"}
    removed.write_text("gone")
    site.run()
    assert site.versions() == [("removed", 1), ("replaced", 1)]


def test_retrying_from_both_ends_archives_once(home):
    home.configure(replace_errors=False)
    home.deliver("a", "x" * 100_000)
    home.run(status=1, prepare=partial(faults.fill_storage_after, 50_000))
    home.cli("restart-errors")
    (overtaken,) = home.json("retry", status=1)
    assert overtaken["errors"][0].startswith("SUPERSEDED:")
    assert home.json("retry", overtaken["requestId"])[0]["state"] == "SUCCESS"
    assert home.versions() == [("a", 1)]


def test_a_scan_folder_that_vanishes_or_comes_back_empty_removes_nothing(home):
    home.deliver("a")
    home.run()
    (home / "incoming").rename(home / "away")
    home.run(status=1)
    (home / "incoming").mkdir()
    home.run()
    (home / "away").rename(home / "incoming")
    assert home.run()["scanned"] == 0
    assert home.states() == {"a": ("FINISHED", "INGESTED")}
    assert home.versions() == [("a", 1)]


def test_a_storage_without_its_identity_file_is_not_written_to(home):
    home.deliver("a")
    home.run()
    (home / "archive").rename(home / "unmounted")
    (home / "archive").mkdir()
    home.deliver("b")
    assert "Is its disk mounted?" in home.run(status=1)["failures"][0]["error"]
    assert [it["problem"] for it in home.json("verify", "--repair", status=1)] == ["unavailable"]
    assert os.listdir(home / "archive") == []
    (home / "unmounted").rename(home / "archive")
    assert home.json("restart-errors")[0]["ingested"] == 1


def test_a_clock_that_steps_back(home):
    home.configure(settle="1s")
    home.deliver("a")
    home.run(prepare=partial(faults.shift_clock, 86_400))
    home.deliver("b")
    home.deliver("a", "edited")
    assert home.run(prepare=partial(faults.shift_clock, -86_400))["ingested"] == 2
    assert home.restored("a") == {"a": b"edited"}
    assert home.versions() == [("a", 1), ("a", 2), ("b", 1)]


def test_a_run_whose_database_connection_drops_exits_3_and_loses_nothing(cluster):
    cluster.plugin("""
        import os, pathlib, time
        from dataprovider import Plugin, hookimpl
        class Slow(Plugin, name="slow"):
            @hookimpl
            def validate_file(self):
                while os.path.exists("hold"):
                    pathlib.Path("holding").touch()
                    time.sleep(0.02)
    """)
    cluster.configure(validate="slow")
    cluster.deliver_many(5)
    hold = cluster.write("hold")
    running = cluster.start("run")
    wait_for((cluster / "holding").exists)
    servers.drop_connections(cluster.settings["database"])
    hold.unlink()
    assert "database" in running.expect(3).err
    assert cluster.run()["ingested"] == 5


def test_a_worker_that_was_taken_for_dead_stores_nothing_twice(cluster):
    cluster.configure(schedule="300ms")
    cluster.deliver("huge")
    slow = cluster.serve(prepare=partial(faults.slow_copies, 6))
    wait_for(lambda: cluster.stored_names() == ["huge"])
    servers.drop_connections(cluster.settings["database"])
    cluster.serve()
    cluster.deliver("later")
    cluster.wait_until_ingested(2)
    wait_for(lambda: "deposit.abandoned" in slow.out and len(cluster.stored()) == 4)
    assert cluster.versions() == [("huge", 1), ("later", 1)]
    cluster.cli("verify")


def test_an_unreachable_database_exits_3_and_shows_no_password(home):
    home.configure(site={"database": "postgresql://user:hunter2@127.0.0.1:1/name"})
    said = home.cli("status", status=3).err
    assert "cannot be used" in said
    assert "hunter2" not in said


def test_a_newer_database_or_storage_is_refused(home):
    home.deliver("a")
    home.run()
    identity = home / "archive/.dataprovider-storage"
    identity.write_text(identity.read_text().replace('"format":3', '"format":99'))
    assert "newer than this program" in home.cli("check", status=1).err
    with closing(sqlite3.connect(home / ".dataprovider/dataprovider.db")) as db, db:
        db.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "newer than this program" in home.cli("status", status=2).err


def test_a_damaged_database_is_named(home):
    home.write(".dataprovider/dataprovider.db", "not a database" * 100)
    said = home.cli("status", status=3).err
    assert "dataprovider.db cannot be used" in said
    assert "Move it away" in said
    shutil.rmtree(home / ".dataprovider")
    home.cli("status")
