"""Every file in a scan path is archived, or is counted and has a reason."""

import json
import os

import pytest

from tests.support.home import THREE_KINDS

pytestmark = pytest.mark.slow

LITTER = [
    "Thumbs.db",
    "DESKTOP.INI",
    "~$x.docx",
    "a.TMP",
    "b.Part",
    "a:Zone.Identifier",
    ".DS_Store",
]


def left_out(home):
    listed = home.json("files", "--left-out")
    return {os.path.relpath(it["path"], home / "incoming"): it["reason"] for it in listed}


def test_litter_is_left_out_in_any_letter_case_unless_it_is_asked_for(home):
    for name in ("a.jpg", *LITTER, "@eaDir/a.jpg/THUMB.jpg", "#recycle/a", "$RECYCLE.BIN/a"):
        home.deliver(name)
    report = home.run()
    assert (report["ingested"], report["leftOut"]) == (1, 10)
    assert left_out(home)["@eaDir"] == "it matches @eadir, which is ignored as litter"
    home.configure(files={"data": {"paths": "incoming", "glob": "*.TMP"}})
    assert home.run()["ingested"] == 1


def test_files_that_no_chain_takes_are_counted_once_and_listed(site):
    other = {"settle": 0, "files": {"data": {"paths": "incoming/theirs", "recursive": False}}}
    inbox = THREE_KINDS | {"settle": 0, "validate": "marker_file", "post_process": "acknowledge"}
    site.configure(site={"chains": {"inbox": inbox, "other": other}})
    for name in ("a.dat", "a.hdr", "a.done", "B.DAT", "c.pdf", "theirs/d.pdf", "theirs/in/e.pdf"):
        site.deliver(name)
    (site / "incoming/link").symlink_to("theirs")
    assert "4 files that no chain takes" in site.cli("run").out
    listed = left_out(site)
    assert "does not match *.dat. It would, but for its letter case" in listed["B.DAT"]
    assert listed["c.pdf"] == "it does not match *.dat or *.hdr or *.txt"
    assert sorted(listed) == ["B.DAT", "c.pdf", "link", "theirs/in/e.pdf"]
    assert [it["leftOut"] for it in site.json("status")] == [4, 0]
    assert "Left out  4 files" in site.cli("status").out
    assert "Left out: 4" in site.web("web").get("/").text


@pytest.mark.parametrize(
    ("glob", "said"), [("\u201c*.nc\u201d", "curly quotes"), ("*.nc, *.h5", "Write a list")]
)
def test_the_likely_mistake_in_a_glob_is_named(home, glob, said):
    home.configure(files={"data": {"paths": "incoming", "glob": glob}})
    home.deliver("a.nc")
    assert said in left_out(home)["a.nc"]
    assert said in home.cli("check").out


def test_features_without_files_and_files_without_features(home):
    scan = {"plugin": "geojson_features", "feature_id": "name"}
    home.configure(files={"data": {"paths": "incoming", "scan": scan}}, sip="sip_file")
    features = [{"type": "Feature", "geometry": None, "properties": {"name": it}} for it in "ab"]
    home.deliver("all.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    for name in ("a.dat", "c.dat"):
        home.deliver(name)
    assert [home.run()["leftOut"] for _ in range(2)] == [2, 2]
    assert left_out(home) == {
        "all.geojson": 'its feature "b" has no file: see `allow_empty`',
        "c.dat": 'no feature beside it is named "c"',
    }
    assert "It is archived as URN" in home.cli("explain", "incoming/a.dat").out
