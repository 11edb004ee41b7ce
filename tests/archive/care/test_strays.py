"""Which files `verify` calls strays, and what it says of them."""

import shutil
from pathlib import Path

import pytest

from dataprovider.archive.care.verify import Verification
from dataprovider.commands import verify
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.records import lose_the_database, records
from tests.support.two_storages import archive_in, archived_twice_over

pytestmark = pytest.mark.slow


def hold_before_the_listing():
    listed = Verification._list

    def held(self, name, keys):
        Path("listing").touch()
        wait_for(Path("go on").exists)
        return listed(self, name, keys)

    faults.inject(Verification, "_list", held)
    faults.inject(
        verify,
        "_check_in_workers",
        lambda site, stop, batches, options: (
            verify._check(ids, options, site, stop) for ids in batches
        ),
    )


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


def test_what_is_stored_or_replicated_during_verify_is_no_stray(home):
    archive_in(home, old=["A"], both=["A", "B"])
    verify = home.start("verify", prepare=hold_before_the_listing)
    wait_for((home / "listing").exists)
    home.cli("replicate", "--to=B")
    home.deliver("new")
    home.run()
    home.write("go on")
    assert "all intact" in verify.expect(0).out


def test_what_an_old_backup_brings_back_of_a_purged_version_is_called_so(home):
    archived_twice_over(home)
    shutil.copytree(home / "b", home / "backup")
    home.cli("delete", "x", "--yes")
    shutil.rmtree(home / "b")
    (home / "backup").rename(home / "b")
    strays = [it for it in home.json("verify", "--repair", status=1) if it["problem"] == "stray"]
    assert ["a version that is deleted" in it["detail"] for it in strays] == [True, True]
