import json
from contextlib import closing

import pytest

from tests.support.curation import campaign, names, use
from tests.support.records import lose_the_database
from tests.support.sips import sip, submit

SST = {"title": "Sea <b>surface</b>", "description": "Daily.", "licence": "CC-BY-4.0"}
SST |= {"keywords": ["ocean"]}


def chain(folder, **more):
    return {"settle": 0, "files": {"data": {"paths": folder}}} | more


def listed(home):
    return {it["name"]: it["products"] for it in home.json("collections")}


@pytest.fixture
def fed_by_two(home):
    chains = {"day": chain("incoming", collection="sst"), "night": chain("more", collection="sst")}
    use(home, {"sst": SST}, site={"chains": chains})
    home.deliver("a", "12")
    home.write("more/b", "345")
    home.cli("run")
    return home


def test_several_chains_feed_one_collection_which_the_exports_describe(fed_by_two):
    home = fed_by_two
    (own,) = home.json("collections")
    assert (own["name"], own["title"], own["products"], own["bytes"]) == ("sst", SST["title"], 2, 5)
    home.cli("export", "stac", "--to", "stac", "--collection", "sst")
    exported = json.loads((home / "stac/sst/collection.json").read_text())
    assert (exported["license"], exported["keywords"]) == ("CC-BY-4.0", ["ocean"])
    assert [it["rel"] for it in exported["links"]].count("item") == 2
    home.cli("export", "bagit", "--to", "bags", "--limit", "1")
    (information,) = (home / "bags").glob("*/bag-info.txt")
    assert "Collection-Licence: CC-BY-4.0" in information.read_text()


@pytest.mark.slow
def test_stac_and_the_pages_show_it(fed_by_two):
    with closing(fed_by_two.web("web")) as web:
        (own,) = web.get("/stac/collections").json()["collections"]
        assert (own["id"], own["title"], own["description"]) == ("sst", SST["title"], "Daily.")
        items = web.get("/stac/collections/sst/items?sortby=collection").json()["features"]
        assert [it["collection"] for it in items] == ["sst", "sst"]
        for page in (
            "/ui/archive?collection=sst",
            f"/ui/aips/{items[0]['properties']['oais:urn']}",
        ):
            assert "Sea &lt;b&gt;surface" in (text := web.get(page).text)
            assert "CC-BY-4.0" in text


def test_versions_follow_their_chain_and_stay_when_it_is_taken_out(home):
    campaign(home, "first", "a")
    assert listed(home) == {"inbox": 1}
    use(home, collection="sst")
    assert listed(home) == {"sst": 1}
    home.cli("delete", "a", "--yes")
    campaign(home, "second", "b")
    home.configure(site={"chains": {}})
    lose_the_database(home)
    assert listed(home) == {"sst": 1}


def test_a_correction_by_hand_stays_in_its_collection_and_is_not_dropped(home):
    campaign(home, "first", "a", "b")
    submit(home, sip("a", home.write("corrected")), sip("own", home.write("own")))
    lose_the_database(home)
    assert (names(home, "--collection", "inbox"), names(home, "--collection", "client")) == (
        ["a", "b"],
        ["own"],
    )
    home.configure(sip={"plugin": "tags", "tags": "new"})
    (report,) = home.json("redescribe", "inbox", status=1)
    assert "V2, which client submitted" in report["failures"][0]["error"]
    assert home.versions() == [("a", 1), ("a", 2), ("b", 1), ("b", 2), ("own", 1)]


def test_the_new_filters(home):
    home.configure(sip={"plugin": "describe", "values": {"datetime": "2024-06-01"}})
    campaign(home, "first", "dated")
    submit(home, sip("placed", home.write("placed"), bbox=[0, 0, 1, 1]))
    assert (names(home, "--undated"), names(home, "--unplaced")) == (["placed"], ["dated"])
    assert names(home, "--collection", "inbox", "--collection", "client", "--limit", "1") == [
        "dated"
    ]
