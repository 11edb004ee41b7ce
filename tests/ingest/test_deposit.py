"""A deposit gets SUCCESS only for what is on the disk, and survives a crash."""

import os
from functools import partial

import pytest

from dataprovider.archive.storage import durability
from dataprovider.archive.storage.local import LocalStorage
from tests.support import faults
from tests.support.records import TWO_STORAGES, die_before_the_commit

pytestmark = pytest.mark.slow


def remove_before_the_flush(name):
    flush = LocalStorage.flush

    def remove_and_flush(self, keys, witness=None):
        for key in (it for it in keys if it.endswith(name)):
            self.remove(key)
        flush(self, [it for it in keys if not it.endswith(name)], witness)

    faults.inject(LocalStorage, "flush", remove_and_flush)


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


def test_a_copy_that_vanishes_before_the_commit_gets_no_success(home):
    home.configure(post_process="delete")
    home.deliver_many(20)
    (failure,) = home.run(status=1, prepare=partial(remove_before_the_flush, "00007.dat"))[
        "failures"
    ]
    assert "vanished" in failure["error"]
    assert os.listdir(home / "incoming") == ["00007.dat"]
    home.cli("verify")


def test_the_descriptor_for_syncfs_is_opened_before_the_first_write(home):
    home.deliver_many(16)
    home.run(prepare=partial(trace_opens_and_syncfs, home / "written since"))
    assert (home / "written since").read_text() == "16"
