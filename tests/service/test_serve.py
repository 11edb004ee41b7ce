import os
import shutil
import signal
import sqlite3
import time
from contextlib import closing
from functools import partial

import pytest
from watchdog.observers import api

from dataprovider.acquisition.scan.walk import Walk
from dataprovider.service import watch
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE, ONE_KIND, THREE_KINDS, WITH_NOTES

pytestmark = pytest.mark.slow


def logged(service, action):
    return [entry for entry in service.lines if entry["action"] == action]


def last_run(home):
    return home.json("status")[0]["lastRun"]


def test_a_schedule_archives_a_dropped_file(site):
    site.configure(schedule="500ms")
    assert not site.json("status")[0]["serviceAlive"]
    service = site.serve()
    assert site.json("status")[0]["services"][0]["pid"] == service.pid
    site.deliver("a")
    (entry,) = wait_for(lambda: logged(service, "product.answered"))
    product = site.products()["a"]
    assert (entry["chain"], entry["product"]) == ("inbox", "a")
    assert (entry["session"], entry["requestId"]) == (product["session"], product["requestId"])
    service.signal(signal.SIGKILL).wait()
    wait_for(lambda: not site.json("status")[0]["serviceAlive"])


def test_missed_ticks_become_one_run_at_start_even_with_two_services(site):
    site.configure(schedule="0 0 1 1 *")
    site.serve(prepare=partial(faults.shift_clock, -3 * 365 * 86400)).signal(signal.SIGTERM).expect(
        0
    )
    site.deliver("a")
    services = [site.start("serve", "--json", "--role=acquisition,ingest") for _ in range(2)]
    site.wait_until_ingested(1)
    wait_for(lambda: all("service.started" in it.out for it in services))
    assert sum(len(logged(it, "run.done")) for it in services) == 1


def forbid_full_scans_after_the_first(flag):
    walk = Walk.files

    def files(self, folder=None):
        assert folder or not flag.exists(), "the whole tree was scanned"
        return walk(self, folder)

    faults.inject(Walk, "files", files)


def test_events_lead_to_a_look_at_the_files_named(home):
    home.configure(watch=True, settle="200ms")
    home.deliver("there before")
    service = home.serve(prepare=partial(forbid_full_scans_after_the_first, home / "flag"))
    home.wait_until_ingested(1)
    home.write("flag")
    home.deliver("in place")
    home.deliver("renamed.part").rename(home / "incoming/renamed")
    home.write("outside/deep/moved")
    (home / "outside").rename(home / "incoming/folder")
    home.wait_until_ingested(4)
    assert list(home.products()) == ["folder/deep/moved", "in place", "renamed", "there before"]
    assert {entry["level"] for entry in service.lines} == {"info"}


def test_a_file_written_in_bursts_is_archived_once_and_whole(home):
    home.configure(watch=True, settle=None)
    home.serve()
    with (home / "incoming/a").open("wb", buffering=0) as file:
        for _ in range(6):
            file.write(b"burst")
            time.sleep(0.5)
    home.wait_until_ingested(1)
    assert home.versions() == [("a", 1)]
    assert home.restored("a") == {"a": b"burst" * 6}


def test_a_folder_that_goes_away_and_returns_is_watched_again(home):
    home.configure(watch=True)
    service = home.serve()
    wait_for(lambda: last_run(home))
    shutil.rmtree(home / "incoming")
    wait_for(lambda: logged(service, "watch.lost"))
    home.deliver("a")
    home.wait_until_ingested(1)
    wait_for(lambda: logged(service, "watch.back"))
    home.deliver("b")
    home.wait_until_ingested(2)


def reach_the_watch_limit():
    def refuse(*_, **__):
        raise OSError(28, "inotify watch limit reached")

    faults.inject(api.BaseObserver, "schedule", refuse)
    faults.inject(watch, "SCAN_EVERY_UNWATCHED", 0.5)


def test_at_the_watch_limit_it_says_so_and_scans(home):
    home.configure(watch=True)
    service = home.serve(prepare=reach_the_watch_limit)
    wait_for(lambda: last_run(home))
    home.deliver("a")
    home.wait_until_ingested(1)
    assert "watch limit" in logged(service, "watch.lost")[0]["message"]


def keep_few_hints():
    faults.inject(watch, "_MOST_HINTS", 3)


def test_a_flood_of_events_becomes_a_scan(home):
    home.configure(watch=True)
    home.serve(prepare=keep_few_hints)
    home.deliver_many(200)
    home.wait_until_ingested(200)


def test_holds_and_deadlines_fall_due_with_no_new_event(home):
    home.configure(THREE_KINDS, watch=True, wait_for_optional="1s", overdue_after="1s")
    for name in ("held.dat", "held.hdr", "lone.dat"):
        home.deliver(name)
    service = home.serve()
    home.wait_until_ingested(1)
    assert wait_for(lambda: logged(service, "product.overdue"))[0]["product"] == "lone"


def test_a_marker_that_comes_later_releases_its_file(home):
    home.configure(watch=True, validate="marker_file")
    home.serve()
    home.deliver("a")
    wait_for(lambda: home.files().get("a", {}).get("error") == "waiting for a.done")
    home.deliver("a.done", "")
    home.wait_until_ingested(1)


def test_pause_suspends_automatic_runs(site):
    other = {"schedule": "200ms", "files": {"data": {"paths": "clock"}}}
    paused = ONE_KIND | {"settle": 0, "schedule": "200ms", "watch": True}
    site.configure(site={"chains": {"inbox": paused, "other": other}})
    site.cli("pause", "inbox")
    site.deliver("a")
    site.write("clock/b")
    site.serve()
    site.wait_until_ingested(1)
    assert list(site.products()) == ["b"]
    site.cli("resume", "inbox")
    site.wait_until_ingested(2)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize(("command", "status"), [(["run"], 130), (["serve", "--port=0"], 0)])
def test_a_signal_ends_it_even_inside_a_plugin(home, number, command, status):
    home.plugin(GATE)
    home.configure(sip="gate", schedule="1h")
    home.deliver_many(3)
    home.write("hold")
    started = home.start(*command)
    wait_for((home / "holding").exists)
    started.signal(number).expect(status)
    assert {sip for _, sip in home.states().values()} == {"SCHEDULED_INTERRUPTED"}
    (home / "hold").unlink()
    home.serve()
    home.wait_until_ingested(3)


def test_a_signal_in_the_middle_of_a_copy_leaves_no_part_of_it(home):
    home.deliver("huge", os.urandom(8 * 1024**2))
    running = home.start("run", prepare=partial(faults.slow_copies, 0.5))
    wait_for(lambda: home.stored_names() == ["huge"])
    running.signal(signal.SIGTERM).expect(130)
    assert home.stored() == []
    assert home.run()["ingested"] == 1
    home.cli("verify")


def hang_on_a_folder():
    scandir = os.scandir
    os.scandir = lambda path: time.sleep(3600) if str(path).endswith("/hung") else scandir(path)
    faults.slow_copies(3600)


def test_a_hung_mount_a_slow_plugin_and_a_huge_file_hold_up_no_other_chain(home):
    def chain(folder, **more):
        return {"schedule": "300ms", "settle": 0, "files": {"data": {"paths": folder}}} | more

    home.plugin(GATE)
    home.write("hold")
    for name in ("hung/a", "slow/b", "big/huge"):
        home.write(name)
    chains = {"hung": chain("hung"), "slow": chain("slow", sip="gate"), "big": chain("big")}
    home.configure(site={"chains": chains | {"inbox": chain("incoming")}})
    service = home.serve(prepare=hang_on_a_folder)
    wait_for(lambda: (home / "holding").exists() and home.stored_names() == ["huge"])
    home.deliver("quick")
    home.wait_until_ingested(1)
    service.signal(signal.SIGTERM).expect(0)


def test_the_configuration_is_reloaded_unless_it_is_broken(home):
    home.configure(schedule="300ms")
    service = home.serve()
    home.write("chains.yaml", "chains:\n  inbox:\n    fils: {}\n")
    assert (
        "Did you mean files?" in wait_for(lambda: logged(service, "config.refused"))[0]["message"]
    )
    home.deliver("a")
    wait_for(lambda: logged(service, "product.answered"))

    home.write("other/b")
    home.configure(
        site={"chains": {"new": {"watch": True, "settle": 0, "files": {"x": {"paths": "other"}}}}}
    )
    home.wait_until_ingested(2)
    assert [it["configured"] for it in home.json("status")] == [True, False]
    reloads = len(logged(service, "config.reloaded"))
    service.signal(signal.SIGHUP)
    wait_for(lambda: len(logged(service, "config.reloaded")) > reloads)


def test_idle_scans_leave_nothing_behind(home):
    def traces():
        with closing(sqlite3.connect(home / ".dataprovider/dataprovider.db")) as db:
            tables = [
                it for (it,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            ]
            sizes = {it: db.execute(f"SELECT count(*) FROM {it}").fetchone() for it in tables}
            (runs,) = db.execute("SELECT run FROM chains").fetchone()
        return runs, (sizes, sorted((home / ".dataprovider").rglob("*")))

    home.configure(WITH_NOTES, schedule="100ms")
    home.deliver("a.dat")
    home.deliver("b.txt")
    home.serve()
    home.wait_until_ingested(1)
    runs, before = traces()
    wait_for(lambda: traces()[0] > runs + 15)
    assert traces()[1] == before


def test_a_scan_path_that_is_a_link_is_watched(home):
    (home / "link").symlink_to("incoming")
    home.configure(watch=True, files={"data": {"paths": "link"}})
    home.serve()
    wait_for(lambda: last_run(home))
    home.deliver("a")
    home.wait_until_ingested(1)


def test_stop_ends_a_command_that_a_plugin_runs(home):
    hang = {
        "plugin": "command",
        "command": ["sh", "-c", "echo $$ > pid; exec sleep 600"],
        "timeout": "1h",
    }
    home.configure(validate=hang)
    home.deliver("a")
    running = home.start("run")
    pid = int(wait_for(lambda: (home / "pid").exists() and (home / "pid").read_text()))
    home.cli("stop", "inbox")
    assert "nothing new" not in running.expect(130).out
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
