import os
import random
import shutil
import signal
import time
from contextlib import suppress
from functools import partial
from itertools import chain, count
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

from dataprovider.archive.storage import durability
from dataprovider.commands import run
from dataprovider.service import driver
from tests.conftest import IS_LONG
from tests.support import faults
from tests.support.commands import descendants, wait_for
from tests.support.home import GATE, WITH_NOTES

pytestmark = pytest.mark.slow


def assert_clean(site):
    """Every stored file is intact and accounted for, and nothing is left under way."""
    site.cli("verify")
    (status,) = site.json("status")
    assert set(status["sipStates"]) == {"INGESTED"}
    assert (status["failed"], status["outbox"], status["requests"].get("GRANTED")) == (0, 0, None)
    assert [it for it in site.folder.rglob("*") if it.suffix == ".part"] == []


def test_a_kill_at_each_step_in_turn_loses_and_repeats_nothing(site):
    """Each round adds a product and replaces another, so every kind of step is met."""
    site.configure(
        WITH_NOTES, sip={"plugin": "tags", "tags": "T"}, versioning="REPLACE", post_process="delete"
    )
    site.deliver("same.dat", "first")
    site.run()
    met = set()
    every = 1 if IS_LONG or not site.settings else 3
    log = site / "died at"
    # Threads shift the steps' numbers from round to round, so the few removals are aimed at.
    aimed = [partial(faults.die_at, step, log, kind="unlink") for step in (1, 2, 3)]
    in_turn = (partial(faults.die_at, step, log) for step in count(every, every))
    for rounds, death in enumerate(chain(aimed, in_turn), start=1):
        site.deliver(f"{rounds}.dat")
        site.deliver("same.dat", f"round {rounds}")
        status = site.start("run", prepare=death).wait().status
        site.run()
        assert os.listdir(site / "incoming") == []
        if status == 0:
            break
        assert status == -signal.SIGKILL
        met.add(log.read_text())
    assert {"commit", "unlink"} <= met
    assert rounds > 13
    expected = [(str(number), 1) for number in range(1, rounds + 1)] + [("same", rounds + 1)]
    assert site.versions() == sorted(expected)
    assert site.restored("same") == {"same.dat": f"round {rounds}".encode()}
    assert_clean(site)


def test_a_kill_at_each_step_of_the_very_first_run_is_recovered_from(home):
    home.deliver("a")
    for step in count(1):
        for name in ("archive", ".dataprovider"):
            shutil.rmtree(home / name, ignore_errors=True)
        home.start("run", prepare=partial(faults.die_at, step, home / "died at")).wait()
        home.run()
        assert home.stored_names() == ["a"]
        assert len(home.stored()) == 2
        if (home / "died at").read_text() == "replace":  # the identity file is in place
            break
    assert_clean(home)


def test_kills_at_random_moments(site):
    chance, kills, expected = random.Random(8), 0, {}
    site.configure(WITH_NOTES)
    site.run()
    longest = 1.0
    while kills < (200 if IS_LONG else 6):
        for _ in range(30):
            name = f"{len(expected):05}"
            expected[name] = chance.randbytes(chance.choice([10, 5000, 1_100_000]))
            site.deliver(f"{name}.dat", expected[name])
        running = site.start("run", prepare=partial(faults.use_batches_of, 7))
        time.sleep(chance.uniform(0, longest))
        was_killed = running.signal(signal.SIGKILL).wait().status == -signal.SIGKILL
        kills += was_killed
        longest *= 1.05 if was_killed else 0.8  # so that kills fall all over a run, on any machine
    site.run()
    assert site.versions() == [(name, 1) for name in expected]
    stored = {it.stem: it for it in site.stored() if it.suffix == ".dat"}
    assert all(stored[name].read_bytes() == content for name, content in expected.items())
    assert_clean(site)


def leave_all_to_workers():
    faults.inject(driver, "MUCH", 1)
    faults.inject(run, "MUCH", 1)
    faults.use_batches_of(7)


def die_in_a_worker_at(step, log):
    leave_all_to_workers()
    faults.die_at(step, log, only_a_worker=True)


def test_a_worker_that_is_killed_at_each_step_in_turn_is_replaced_within_the_run(site):
    site.plugin(GATE)
    site.configure(sip="gate", versioning="REPLACE", post_process="delete")
    log, every = site / "died at", 1 if IS_LONG else 4 if site.settings else 3
    for rounds in count(1):
        log.unlink(missing_ok=True)
        site.deliver(f"{rounds}.dat")
        site.deliver("same.dat", f"round {rounds}")
        assert site.run(prepare=partial(die_in_a_worker_at, rounds * every, log))["ingested"] == 2
        assert os.listdir(site / "incoming") == []
        if not log.exists():
            break
    assert rounds > 8
    expected = [(f"{number}.dat", 1) for number in range(1, rounds + 1)] + [("same.dat", rounds)]
    assert site.versions() == sorted(expected)
    assert_clean(site)


def backlog(site):
    """The sources that wait, but for those that failed as one call was killed twice."""
    failed = (*site.json("files", "--failed"), *site.json("products", "--failed"))
    blamed = (it.get("name") or it["path"] for it in failed if "it was killed" in str(it))
    return {it.stem for it in (site / "incoming").iterdir()} - {Path(it).stem for it in blamed}


def test_workers_killed_at_random_moments(site):
    chance, kills, expected = random.Random(16), 0, {}
    site.plugin(GATE)
    site.configure(WITH_NOTES, sip="gate", post_process="delete", schedule="300ms")
    service = site.serve(prepare=leave_all_to_workers)
    while kills < (200 if IS_LONG else 6):
        for _ in range(20):
            name = f"{len(expected):05}"
            expected[name] = chance.randbytes(chance.choice([10, 5000, 1_100_000]))
            site.deliver(f".{name}", expected[name]).rename(site / f"incoming/{name}.dat")
        time.sleep(chance.uniform(0.2, 1))
        if workers := descendants(service.pid)[1:]:
            with suppress(ProcessLookupError):
                os.kill(chance.choice(workers), signal.SIGKILL)
                kills += 1
    while left := len(backlog(site)):  # its size depends on the machine
        wait_for(lambda left=left: len(backlog(site)) < left, 120)
    service.signal(signal.SIGTERM).expect(0)
    site.cli("restart-errors")
    site.run()
    assert os.listdir(site / "incoming") == []
    assert "worker.died" in service.out
    assert site.versions() == [(name, 1) for name in expected]
    stored = {it.stem: it for it in site.stored() if it.suffix == ".dat"}
    assert all(stored[name].read_bytes() == content for name, content in expected.items())
    assert_clean(site)


def trace_flushes_and_commits(log):
    def note(text):
        with log.open("a") as file:
            print(text, file=file)

    def traced(function, describe):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            note(describe(*arguments))
            return result

        return call

    os.fsync = traced(os.fsync, lambda descriptor: f"flush {os.fstat(descriptor).st_ino}")
    os.write = traced(os.write, lambda descriptor, _: f"write {os.fstat(descriptor).st_ino}")
    if hasattr(durability._libc, "syncfs"):
        faults.inject(
            durability._libc, "syncfs", traced(durability._libc.syncfs, lambda _: "flush all")
        )

    @event.listens_for(Engine, "before_cursor_execute")
    def note_success(connection, cursor, statement, parameters, *_):
        if statement.startswith(("UPDATE requests", "INSERT INTO messages")) and "SUCCESS" in str(
            parameters
        ):
            note("success")


@pytest.mark.parametrize("files", [1, 16], ids=["each", "all at once"])
def test_no_success_is_recorded_before_data_and_directory_entries_are_flushed(home, files):
    home.deliver_many(files)
    home.run(prepare=partial(trace_flushes_and_commits, home / "trace"))
    steps = (home / "trace").read_text().splitlines()
    before = steps[: steps.index("success")]
    assert len(home.stored()) == 2 * files
    for path in home.stored():
        since_written = before[before.index(f"write {path.stat().st_ino}") :]
        folders = [it for it in path.parents if it.is_relative_to(home / "archive")]
        each = {f"flush {it.stat().st_ino}" for it in (path, *folders)}
        assert "flush all" in since_written or each <= set(since_written)
    assert f"flush {home.folder.stat().st_ino}" in before  # the storage's own entry
