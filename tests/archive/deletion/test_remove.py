"""Stored bytes go only on evidence."""

import errno
import json
import os
from functools import partial

import pytest

from dataprovider.archive.storage.local import LocalStorage
from dataprovider.ingest.planning import Planner
from tests.support import faults
from tests.support.records import PARTS, TWO_STORAGES, lose_the_database
from tests.support.sips import collection, sip, submit

pytestmark = pytest.mark.slow


def be_full_until_a_file_goes(path):
    put = LocalStorage.put

    def put_if_there_is_room(*arguments):
        if path.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        put(*arguments)

    faults.inject(LocalStorage, "put", put_if_there_is_room)


def take_no_reference_for_ours():
    faults.inject(Planner, "_is_ours", lambda *_: False)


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


def test_a_file_that_a_version_only_refers_to_outlives_the_version_that_stored_it(home):
    home.deliver("a")
    home.run()
    (first,) = home.aips()
    home.write("fix.json", json.dumps(collection(first | {"id": "a"})))
    home.cli("submit", "fix.json", prepare=take_no_reference_for_ours)
    home.cli("delete", first["id"], "--yes")
    assert home.stored_names() == ["a"]
