"""`delete --roll-back` withdraws a campaign, and brings back what it replaced."""

import pytest

from tests.support import faults
from tests.support.curation import campaign, names, outcomes, use, values
from tests.support.records import lose_the_database


def test_a_campaign_is_rolled_back_flagged_and_held_through_the_loss_of_the_database(home):
    use(home, versioning="REPLACE", post_process="delete")
    products = [f"p{number:02}" for number in range(12)]
    campaign(home, "good", *products)
    campaign(home, "bad", *products, "new")
    said = home.cli("delete", "--session", "bad", "--roll-back", answer="y\n")
    before_the_question = said.err.partition("[y/N]")[0]
    assert "To come back: 12 replaced versions." in before_the_question
    assert "Nothing is kept to come back for 1 product: new." in before_the_question
    home.cli("edit", "--name", "p0", "--set", "quality=poor", "--add-tag", "flagged", "--yes")
    home.cli("hold", "p03")
    lose_the_database(home)
    sip = {"plugin": "describe", "values": {"quality": "good", "level": 2}}
    use(home, versioning="REPLACE", post_process="delete", sip=sip)
    assert home.json("redescribe", "inbox")[0]["ingested"] == 12
    assert home.restored("p03") == {"p03": b"p03 of good"}
    assert names(home, "--where", "quality=poor", "--tag", "flagged") == products[:10]
    assert values(home, "p00") == {"quality": "poor", "level": 2}
    (held,) = home.json("aips", "--held")
    assert (held["providerId"], held["version"]) == ("p03", 1)
    assert "it is held" in home.cli("delete", held["id"], "--yes", "--purge", status=1).err
    assert home.json("verify") == []


@pytest.mark.parametrize("mode", ["REPLACE", "INC_VERSION"])
def test_a_campaign_that_delivered_twice_is_withdrawn_whole(home, mode):
    use(home, versioning=mode)
    for session, content in (("good", "1"), ("bad", "22"), ("bad", "333")):
        home.deliver("p", content)
        home.run("--session", session)
    home.cli("delete", "--session", "bad", "--roll-back", "--yes")
    assert (home.versions(), home.restored("p")) == ([("p", 1)], {"p": b"1"})
    assert home.run()["ingested"] == 0


@pytest.mark.parametrize(
    ("mode", "keep"), [("INC_VERSION", "1d"), ("REPLACE", "1d"), ("REPLACE", 0)]
)
def test_a_later_version_that_may_have_the_campaigns_files_is_named(home, mode, keep):
    use(home, keep=keep, versioning=mode)
    campaign(home, "good", "a", "b", "c")
    campaign(home, "bad", "a", "b")
    campaign(home, "daily", "b", "c")
    said = home.cli("delete", "--session", "bad", "--roll-back", "--dry-run").err
    assert "may have the campaign's files: b V3." in " ".join(said.split())
    for filters in (["--session=daily"], ["--session=bad", "--provider-id=a"]):
        assert "later version" not in home.cli("delete", *filters, "--roll-back", "--dry-run").err


def test_a_version_stays_if_what_it_replaced_is_damaged(home):
    use(home, versioning="REPLACE")
    campaign(home, "good", "a", "b")
    campaign(home, "bad", "a", "b")
    (good,) = (it for it in home.stored() if it.read_bytes() == b"a of good")
    good.write_text("rotten")
    assert outcomes(home, "delete", "--session", "bad", "--roll-back", status=1) == [
        ("a", 2, "refused"),
        ("b", 1, "undeleted"),
        ("b", 2, "deleted"),
    ]
    assert home.versions() == [("a", 2), ("b", 1)]


def test_a_redescription_has_a_session_of_its_own_that_can_be_rolled_back(home):
    use(home, versioning="REPLACE")
    campaign(home, "first", "a", "b", "c")
    use(home, versioning="REPLACE", sip={"plugin": "tags", "tags": "wrong"})
    home.cli("edit", "a", "b", "--add-category", "L2", "--yes")
    (report,) = home.json("redescribe", "--category", "L2")
    assert names(home, "--session", report["session"], "--category", "L2") == ["a", "b"]
    assert report["session"] in [it["session"] for it in home.json("sessions")]
    home.cli("delete", "--session", report["session"], "--roll-back", "--yes")
    assert home.versions() == [("a", 1), ("b", 1), ("c", 1)]


def test_a_killed_roll_back_and_a_lost_database_leave_each_product_a_version(home):
    use(home, versioning="REPLACE", post_process="delete")
    campaign(home, "good", "a", "b")
    campaign(home, "bad", "a", "b")
    home.cli(
        "delete", "--session", "bad", "--roll-back", "--yes", prepare=die_once_recorded, status=-9
    )
    lose_the_database(home)
    home.cli("rebuild")
    assert home.versions() == [("a", 1), ("b", 1)]


def die_once_recorded():
    from dataprovider.archive.deletion import remove

    faults.inject(remove._Removal, "_unrecorded", lambda _: faults.die())


def test_a_deletion_says_beforehand_what_it_uncovers_and_what_is_final(home):
    use(home, versioning="REPLACE")
    campaign(home, "good", "a", "b")
    campaign(home, "bad", "a", "b")
    home.cli("edit", "a", "--release-date", "2099-01-01")
    said = home.cli("delete", "--session", "bad", "--roll-back", "--dry-run").err
    assert "release date, which will count again, for 1 version, 8 bytes: a V2." in said
    said = home.cli("delete", "--session", "bad", "--dry-run").err
    assert "For 2 products, an earlier version is kept" in said
    assert "release date" not in said
    purge = home.cli("delete", "--chain", "inbox", "--purge", "--dry-run")
    assert "2 are live, and 2 deleted already" in purge.err
    assert "cannot be undeleted" in purge.err
    assert "brings back" not in purge.out


def test_a_bare_number_for_keep_deleted_gets_a_warning(home):
    use(home, keep=7)
    assert "read as seconds. For days, write 7d." in home.cli("check").err
