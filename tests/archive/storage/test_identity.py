"""A storage that was ever used is not begun again on its mount point, even by a new database."""

import json
import shutil
from contextlib import contextmanager
from functools import partial

import pytest

from tests.support.faults import on_host

pytestmark = pytest.mark.slow

BOTH = {"A": {"path": "a"}, "B": {"path": "b"}}
ONLY_B = {"B": BOTH["B"]}


def store_in(home, *names, among=BOTH):
    home.configure(site={"storages": among}, storages=list(names), post_process="delete")


def archive_in(home, *names):
    store_in(home, *names)
    home.deliver("".join(names))
    home.run()


@contextmanager
def unmounted(folder):
    disk = folder.rename(folder.with_name("disk"))
    folder.mkdir()
    yield
    assert list(folder.iterdir()) == [], "a mount point was written to"
    disk.replace(folder)


def lose_the_state(home):
    shutil.rmtree(home / ".dataprovider")


def retire_a(home):
    archive_in(home, "A", "B")
    store_in(home, "B")
    home.cli("retire", "A")


def use_a_while_b_is_away(home):
    archive_in(home, "B")
    with unmounted(home / "b"):
        archive_in(home, "A")
    home.run()


def take_over_with_b_read_first(home):
    store_in(home, "A", "B")
    home.deliver("old")
    home.run(prepare=partial(on_host, "another"))
    (home / ".dataprovider").rename(home / "its state")
    store_in(home, "A", among=ONLY_B | BOTH)
    home.cli("rebuild", "--take-over")


@pytest.mark.parametrize("past", [retire_a, use_a_while_b_is_away, take_over_with_b_read_first])
def test_another_storage_tells_a_rebuild_that_it_was_used(home, past):
    past(home)
    store_in(home, "A")
    source = home.deliver("new")
    with unmounted(home / "a"):
        lose_the_state(home)
        assert "Mount it, or give --new-storage A" in home.cli("rebuild", status=1).out
        home.cli("run", status=3)
        assert source.exists()
    home.cli("rebuild")
    home.run()
    assert "new" in home.stored_names("a")


def test_a_retired_storage_is_remembered_while_it_is_out_of_the_configuration(home):
    retire_a(home)
    store_in(home, "B", among=ONLY_B)
    for _ in range(2):
        lose_the_state(home)
        home.cli("rebuild")
    home.cli("check")
    store_in(home, "A")
    source = home.deliver("new")
    with unmounted(home / "a"):
        assert "Is its disk mounted?" in home.cli("run", status=1).out
        assert source.exists()


@pytest.mark.parametrize("command", ["verify --repair", "rebuild"])
def test_a_new_disk_can_take_a_retired_storages_name(home, command):
    retire_a(home)
    shutil.rmtree(home / "a")
    if command == "rebuild":
        lose_the_state(home)
    home.cli(*command.split(), "--new-storage", "A")
    archive_in(home, "A")
    assert home.stored_names("a") == ["A"]


def test_a_retired_storage_that_was_used_again_is_in_use_once_a_rebuild_has_read_it(home):
    retire_a(home)
    with unmounted(home / "b"):
        archive_in(home, "A")
    store_in(home, "B", among=ONLY_B)
    lose_the_state(home)
    home.cli("rebuild")
    store_in(home, "B")
    home.cli("rebuild")
    assert json.loads((home / "b/.dataprovider-storage").read_text())["others"] == ["A"]
    home.write("a/left here")
    assert "left here" in [it["file"] for it in home.json("verify", status=1)]


def test_an_earlier_disk_of_the_same_name_is_called_another_disk(home):
    archive_in(home, "A", "B")
    old = (home / "a").rename(home / "old")
    home.cli("verify", "--repair", "--new-storage", "A")
    new = (home / "a").rename(home / "new")
    old.rename(home / "a")
    assert "is not the disk that the database knows" in home.cli("run", status=3).err
    (home / "a").rename(old)
    new.rename(home / "a")
    home.run()


def test_a_repair_does_not_speak_of_strays_for_a_storage_that_is_away(home):
    archive_in(home, "A", "B")
    with unmounted(home / "a"):
        assert "stray" not in home.cli("verify", "--repair", status=1).out


def test_a_dead_disk_can_be_let_go_with_what_only_it_held(home):
    archive_in(home, "A")
    shutil.rmtree(home / "a")
    store_in(home, "B")
    home.cli("verify", "--repair", "--new-storage", "A", status=1)
    home.cli("delete", "A", "--yes", "--purge")
    home.cli("retire", "A")
    store_in(home, "B", among=ONLY_B)
    home.cli("check")
