"""`move` and `acknowledge`, when a name is used again."""

import os

import pytest

from tests.support.trees import FOLDERS, lay_out, tree_of

pytestmark = pytest.mark.slow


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
