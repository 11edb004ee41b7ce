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
    (home / "incoming/new").mkdir()

    def warns_of(path):
        return f"The chain old takes {path} too" in " ".join(home.json("check")[1]["warnings"])

    assert warns_of(home / "incoming/new/*.nc") == is_shared
    assert warns_of(home.deliver("new/a.nc")) == is_shared


def test_check_points_out_a_collection_that_nothing_feeds(home):
    home.configure(site={"collections": {"inbox": {"title": "Inbox"}}})
    assert "no chain feeds" not in home.cli("check").err
    home.configure(site={"collections": {"Inbox": {"title": "Inbox"}}})
    said = " ".join(home.cli("check").err.split())
    assert "collections.Inbox: no chain feeds" in said
    assert "Did you mean inbox?" in said


@pytest.mark.parametrize(
    ("kind", "is_risky"),
    [
        ({}, False),
        ({"ignore": "old"}, True),
        ({"ignore": ["old", "*.part"]}, False),
        ({"ignore": "old", "glob": "*.nc"}, False),
    ],
)
def test_check_points_out_an_ignore_that_lets_uploads_be_removed(home, kind, is_risky):
    home.configure({"files": {"data": {"paths": "incoming"} | kind}}, post_process="delete")
    assert ("replaces the usual list" in home.cli("check").out) == is_risky


@pytest.mark.parametrize(
    ("size", "takes_none"),
    [({"min": 2, "max": 1}, True), ({"min": 2, "max": 2}, False), ({"min": 2}, False)],
)
def test_check_points_out_size_limits_that_no_file_meets(home, size, takes_none):
    home.configure(storages={"name": "Local", "size": size})
    assert ("No file goes to Local" in home.cli("check").out) == takes_none
