"""Several chains name one under `formerly`, and each takes the products whose files it matches."""

import pytest

from tests.support.curation import campaign, names
from tests.support.records import lose_the_database


def split(home, **ways):
    chains = {
        name: {"settle": 0, "formerly": "inbox", "versioning": "REPLACE", "files": {"data": kind}}
        for name, kind in ways.items()
    }
    home.configure(site={"chains": chains})


BY_GLOB = {name: {"paths": "incoming", "glob": f"{name}_*"} for name in ("sst", "ice")}
BY_REGEX = {
    name: {"paths": "incoming", "scan": {"plugin": "regex", "pattern": f"{name}_.*"}}
    for name in ("sst", "ice")
}


@pytest.mark.parametrize("ways", [BY_GLOB, BY_REGEX], ids=["glob", "regex"])
def test_each_heir_takes_its_own(site, ways):
    campaign(site, "first", "sst_1", "sst_2", "ice_1", "other")
    split(site, **ways)
    for _ in range(2):
        assert [it["scanned"] for it in site.json("run")] == [0, 0]
        assert {name: it["chain"] for name, it in site.products().items()} == {
            "sst_1": "sst",
            "sst_2": "sst",
            "ice_1": "ice",
            "other": "inbox",
        }
        assert names(site, "--chain", "ice") == names(site, "--collection", "ice") == ["ice_1"]
        assert len(names(site, "--chain", "inbox")) == 4
        site.cli("rebuild") if site.settings else lose_the_database(site)
    site.cli("hold", "sst_2")
    site.deliver("sst_1", "anew")
    site.cli("run")
    assert site.versions("--collection", "sst") == [("sst_1", 2), ("sst_2", 1)]
    assert "Name one of: sst, ice" in site.cli("run", "inbox", status=2).err


def test_heirs_may_each_take_a_folder_below_the_old_one(home):
    by_name = {"product": {"plugin": "filename"}}
    home.configure(**by_name)
    campaign(home, "first", "a/one", "b/two")
    split(home, **{name: {"paths": f"incoming/{name}"} | by_name for name in "ab"})
    assert [it["scanned"] for it in home.json("run")] == [0, 0]
    assert [(it["chain"], it["sipStates"]) for it in home.json("status")] == [
        ("a", {"INGESTED": 1}),
        ("b", {"INGESTED": 1}),
    ]
