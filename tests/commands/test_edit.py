import json

import pytest

from dataprovider.commands.edit import edits_from
from dataprovider.errors import BadInput
from tests.support.curation import campaign, names, outcomes, use, values
from tests.support.days import a_month_but_for, day
from tests.support.records import lose_the_database
from tests.support.two_storages import events

FIXED = {"plugin": "describe", "values": {"quality": "good", "orbit": 7}, "tags": ["raw"]}


def release_date(aip):
    return aip["properties"]["pdi"]["accessRightInformation"].get("publicReleaseDate")


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("12", 12),
        ("1.5", 1.5),
        ("1.10", "1.10"),
        ("007", "007"),
        ('"12"', "12"),
        ("true", True),
        ("null", "null"),
        ("a=b", "a=b"),
        ('["x", 2]', ["x", 2]),
        ("1e3", "1e3"),
        (" été ", "été"),
    ],
)
def test_a_value_is_text_unless_it_is_plainly_something_else(typed, value):
    found = edits_from(None, [f"key={typed}"]).values["key"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("typed", ["key", "key=", "=1", "a..b=1", "datetime=01/02/2024"])
def test_a_faulty_assignment_is_refused(typed):
    with pytest.raises(BadInput):
        edits_from(None, [typed])


def test_an_edit_is_a_revision_that_is_indexed_at_once_and_has_a_history(site):
    use(site, sip=FIXED, categories=["L1"])
    campaign(site, "first", "a", "b")
    changes = "--set quality=poor --set sensor.gain=2 --unset orbit --add-tag iced --remove-tag raw"
    changes += " --add-category L2 --remove-category L1 --reason Icing"
    assert outcomes(site, "edit", "a", *changes.split()) == [("a", 1, "edited")]
    for _ in range(2):
        assert site.versions() == [("a", 1), ("b", 1)]
        assert values(site, "a") == {"quality": "poor", "sensor": {"gain": 2}}
        assert names(site, "--where", "sensor.gain=2", "--tag", "iced", "--category", "L2") == ["a"]
        for old in (("--where", "orbit=7"), ("--tag", "raw"), ("--category", "L1")):
            assert names(site, *old) == ["b"]
        event = events(site, "a")[-1]
        assert (event["event"], "@" in event["actor"]) == ("metadata modification", True)
        for part in ('quality: "good" -> "poor"', "orbit: 7 -> not set", "Reason: Icing"):
            assert part in event["detail"]
        site.cli("rebuild") if site.settings else lose_the_database(site)
    assert outcomes(site, "edit", "a", *changes.split()) == [("a", 1, "unchanged")]
    assert site.json("verify") == []
    assert site.json("redescribe", "inbox")[0]["ingested"] == 0


def test_a_new_delivery_keeps_only_the_collection_and_the_release_date(home):
    use(home, {"kept": {}}, sip=FIXED)
    campaign(home, "first", "a")
    changes = "--set quality=poor --to-collection kept --release-date 2040-01-01"
    home.cli("edit", "a", *changes.split())
    campaign(home, "second", "a")
    home.cli("delete", "a", "--all-versions", "--yes")
    campaign(home, "third", "a")
    (aip,) = home.json("aips", "--collection", "kept")
    assert (aip["version"], release_date(aip)) == (3, "2040-01-01T00:00:00Z")
    assert values(home, "a")["quality"] == "good"


def test_an_edit_is_checked_against_the_model(home):
    home.write("model.json", json.dumps({"properties": {"orbit": {"type": "integer"}}}))
    use(home, site={"ingest": {"models": {"m": "model.json"}}}, sip=FIXED, model="m")
    campaign(home, "first", "a")
    assert (
        "the model m does not allow it: orbit"
        in home.cli("edit", "a", "--set", "orbit=x", status=1).err
    )
    assert "has a value of its own" in home.cli("edit", "a", "--set", "quality.x=1", status=1).err
    assert "add it under" in home.cli("edit", "a", "--to-collection", "slip", status=2).err
    assert values(home, "a") == FIXED["values"]


def test_an_edit_that_a_storage_missed_is_not_lost_by_a_deletion(home):
    use(home, site={"storages": {"A": "a", "B": "b"}}, storages=["A", "B"])
    campaign(home, "first", "p")
    (home / "a").rename(home / "away")
    assert "not recorded in every storage" in home.cli("edit", "p", "--set", "x=1", status=1).err
    home.cli("delete", "p", "--yes")
    (home / "away").rename(home / "a")
    home.cli("undelete", "p")
    assert values(home, "p") == {"x": 1}


@pytest.mark.slow
def test_gaps_follow_a_corrected_time(home):
    a_month_but_for(home, [day(9)])
    home.run()
    home.cli("edit", day(5), "--set", f"datetime={day(9)} 12:00")
    assert names(home, "--observed", day(9)) == [day(5)]
    assert [it["start"][:10] for it in home.json("gaps")] == [day(5)]
