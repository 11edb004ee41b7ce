"""A process that freezes holds up no other for long, and repeats nothing when it wakes."""

import os
import signal
from contextlib import suppress
from functools import partial

import pytest
from sqlalchemy import Engine, event

from dataprovider.db import engines
from tests.support import faults
from tests.support.commands import descendants, is_frozen, wait_for
from tests.support.home import GATE

pytestmark = pytest.mark.server


def be_quick_to_cut_off():
    faults.inject(engines, "FROZEN_AFTER", 2)


def test_a_frozen_worker_is_replaced(home):
    home.plugin(GATE)
    home.configure(sip="gate")
    home.deliver("a")
    hold = home.write("hold")
    running = home.start("run", prepare=be_quick_to_cut_off)
    wait_for((home / "holding").exists)
    for worker in descendants(running.pid)[1:]:
        os.kill(worker, signal.SIGSTOP)
    hold.unlink()
    running.expect(0)
    assert home.versions() == [("a", 1)]


def test_a_frozen_service_is_cut_off_and_loses_nothing_when_it_wakes(cluster):
    cluster.plugin(GATE)
    cluster.configure(sip="gate", schedule="500ms")
    cluster.deliver_many(5)
    hold = cluster.write("hold")
    frozen = cluster.serve(prepare=be_quick_to_cut_off)
    wait_for((cluster / "holding").exists)
    family = [frozen.pid, *descendants(frozen.pid)]
    for pid in family:
        os.kill(pid, signal.SIGSTOP)
    hold.unlink()
    other = cluster.serve()
    cluster.wait_until_ingested(5)
    other.signal(signal.SIGTERM).expect(0)
    for pid in family:
        os.kill(pid, signal.SIGCONT)
    cluster.deliver("later")
    cluster.wait_until_ingested(6)
    assert [version for _, version in cluster.versions()] == [1] * 6
    cluster.cli("verify")


def freeze_after(statement, flag):
    """The first process to run it stops there, with its transaction open and its locks held."""
    be_quick_to_cut_off()
    next_step = faults.step_counter()

    @event.listens_for(Engine, "after_cursor_execute")
    def freeze(connection, cursor, text, *_):
        if text.startswith(statement) and next_step() == 1:
            flag.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGSTOP)


@pytest.mark.parametrize(
    ("statement", "with_its_workers"),
    [("INSERT INTO requests", False), ("INSERT INTO requests", True), ("UPDATE requests", True)],
    ids=["answering, alone", "answering", "storing"],
)
def test_another_service_goes_on_past_one_frozen_within_a_transaction(
    cluster, statement, with_its_workers
):
    chains = {
        it: {"settle": 0, "schedule": "500ms", "files": {"data": {"paths": it}}} for it in "ab"
    }
    cluster.configure(site={"chains": chains})
    for name in ("a/1", "a/2", "b/1b"):
        cluster.write(name)
    flag = cluster.write("frozen", "")
    first = cluster.serve(prepare=partial(freeze_after, statement, flag))
    caught = int(wait_for(flag.read_text))
    wait_for(lambda: is_frozen(caught))
    frozen = [first.pid, *descendants(first.pid)] if with_its_workers else [caught]
    for pid in frozen:
        os.kill(pid, signal.SIGSTOP)

    other = cluster.serve()
    cluster.write("b/meanwhile")
    cluster.wait_until_ingested(4)
    other.signal(signal.SIGTERM).expect(0)

    for pid in frozen:
        with suppress(ProcessLookupError):  # A service kills a worker that is frozen alone.
            os.kill(pid, signal.SIGCONT)
    cluster.write("a/later")
    cluster.wait_until_ingested(5)
    assert cluster.versions() == [(it, 1) for it in ("1", "1b", "2", "later", "meanwhile")]
    cluster.cli("verify")
