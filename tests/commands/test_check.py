"""`check` points out what chains.yaml is likely to have got wrong."""

import pytest

from tests.support.home import THREE_KINDS

pytestmark = pytest.mark.slow


def test_check_points_out_a_glob_that_takes_none_of_the_files_there(home):
    home.configure({"files": {"data": {"paths": "incoming", "glob": "*.nc"}}})
    home.deliver("Thumbs.db")
    assert "Warning" not in home.cli("check").out
    home.deliver("a.nc4")
    assert "a.nc4 is left out" in home.cli("check").out
    home.deliver("b.nc")
    assert "left out" not in home.cli("check").out


def test_check_points_out_the_glob_of_any_kind_in_a_shared_folder(home):
    globs = {"data": "*.nc", "header": "*.xlm"}
    files = {key: {"paths": "incoming", "glob": it} for key, it in globs.items()}
    home.configure(THREE_KINDS | {"files": files})
    home.deliver("a.nc")
    assert "left out" not in home.cli("check").out
    home.deliver("a.xml")
    assert "No file of header is there" in home.cli("check").out


def test_check_gives_each_idle_kind_its_own_example_and_reason(home):
    globs = {"data": "*.nc, *.h5", "header": "*.xlm", "browse": "*.pgn"}
    files = {key: {"paths": "incoming", "glob": it} for key, it in globs.items()}
    home.configure(THREE_KINDS | {"files": files})
    for name in ("a.nc", "a.xml", "a.png"):
        home.deliver(name)
    said = " ".join(home.cli("check").out.split())
    assert "a.xml is left out: it does not match *.xlm." in said
    assert "a.png is left out: it does not match *.pgn." in said


@pytest.mark.parametrize(
    ("old", "is_shared"),
    [
        ({}, True),
        ({"glob": "*.nc"}, True),
        ({"folders": "*"}, True),
        ({"glob": "*.csv"}, False),
        ({"ignore": "new"}, False),
        ({"recursive": False}, False),
    ],
)
def test_check_points_out_a_file_that_two_chains_take(home, old, is_shared):
    chains = {
        "old": {"files": {"data": {"paths": "incoming"} | old}},
        "new": {"files": {"data": {"paths": "incoming/new", "glob": "*.nc"}}},
    }
    home.configure(site={"chains": chains})
    home.deliver("a.csv")
    path = home.deliver("new/a.nc")
    warnings = " ".join(home.json("check")[1]["warnings"])
    assert (f"The chain old takes {path} too" in warnings) == is_shared
