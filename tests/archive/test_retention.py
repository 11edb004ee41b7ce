"""A rule takes versions unasked only as an operator has confirmed it."""

import pytest

from dataprovider.config import loading
from dataprovider.errors import BadInput
from tests.support.commands import wait_for
from tests.support.curation import after, campaign, names, outcomes, use
from tests.support.days import DATED, day
from tests.support.home import ONE_KIND
from tests.support.records import lose_the_database


def rule(**limits):
    return {"inbox": {"retention": limits}}


def waits(home, **options):
    (own,) = home.json("status", **options)[0]["retention"]
    return own["waits"] or ""


@pytest.fixture
def feed(home):
    """It keeps products for a day. That is confirmed, and it has one product."""
    use(home, rule(keep="1d") | {"other": {}})
    campaign(home, "first", "a")
    assert outcomes(home, "expire") == []
    return home


@pytest.mark.parametrize("text", ["{keep: 30}", "{keep: 6M}", "{keep: 0s}", "{}", "{versions: 0}"])
def test_a_rule_that_may_be_a_slip_is_refused(tmp_path, text):
    with pytest.raises(BadInput, match=r"collections\.c\.retention"):
        loading.parse(f"collections: {{c: {{retention: {text}}}}}", tmp_path / "chains.yaml")


def test_a_new_rule_waits_until_it_is_confirmed(site):
    use(site, rule(keep="1d"))
    campaign(site, "first", "a")
    assert "waits, as it is new" in site.cli("run", **after(1.5)).err
    assert "dataprovider expire inbox" in site.cli("status").out
    site.cli("expire", "--dry-run", **after(1.5))
    assert "Chosen: 1 version" in site.cli("expire", answer="n\n", status=2, **after(1.5)).err
    campaign(site, "second", "b", **after(1.5))
    assert names(site) == ["a", "b"]
    assert outcomes(site, "expire", **after(1.6)) == [("a", 1, "expired")]
    site.run(**after(2.55))
    assert names(site) == []
    assert site.stored_names() == ["a", "b"]  # They are kept for `keep_deleted`.
    site.run(**after(4))
    assert (site.stored(), site.states()["a"][1]) == ([], "DELETED")


def test_a_shorter_rule_waits_and_a_longer_one_does_not(feed):
    use(feed, rule(keep="36h"))
    feed.run(**after(1.2))
    assert waits(feed) == ""
    for shorter in (rule(keep="1d"), rule(keep="36h", versions=3)):
        use(feed, shorter)
        feed.run(**after(1.3))
        assert ("shorter" in waits(feed), names(feed)) == (True, ["a"])


def test_a_rule_that_was_taken_away_is_new_when_it_comes_back(feed):
    use(feed)
    feed.run()
    use(feed, rule(keep="1d"))
    assert "new" in waits(feed)


def test_it_waits_after_a_jump_of_the_clock_even_once_that_is_undone(feed):
    assert "the clock has jumped" in feed.cli("run", **after(400)).err
    feed.run(**after(1.5))
    assert names(feed) == ["a"]
    assert outcomes(feed, "expire", **after(1.5)) == [("a", 1, "expired")]


def test_it_waits_after_a_lost_database(feed):
    lose_the_database(feed)
    feed.run(**after(1.5))
    assert ("rebuilt" in waits(feed), names(feed)) == (True, ["a"])


@pytest.mark.parametrize("way", ["edit", "chains.yaml", "a new chain"])
def test_it_waits_after_versions_were_moved_in(feed, way):
    def configure(collection):
        other = {"settle": 0, "files": {"data": {"paths": "more"}}, "collection": collection}
        use(feed, rule(keep="1d"), site={"chains": {"inbox": ONE_KIND, "b": other}})

    configure("inbox" if way == "a new chain" else "other")
    feed.write("more/b")
    feed.cli("run")
    if way == "edit":
        feed.cli("edit", "b", "--to-collection", "inbox")
    else:
        configure("inbox")
    feed.cli("run", **after(1.5))
    is_moved = way != "a new chain"
    assert ("moved" in waits(feed), names(feed)) == (is_moved, ["a", "b"] * is_moved)


def test_it_does_not_take_again_what_was_just_undeleted(feed):
    feed.run(**after(1.2))
    feed.cli("undelete", "a", **after(1.3))
    feed.run(**after(1.4))
    assert ("undeleted" in waits(feed), names(feed)) == (True, ["a"])


def test_an_older_version_goes_only_once_a_newer_one_is_intact(home):
    use(home, rule(versions=2), keep=0)
    campaign(home, "1", "p")
    home.cli("expire", "--yes")
    campaign(home, "22", "p")
    campaign(home, "333", "p")
    assert home.versions() == [("p", 2), ("p", 3)]
    (latest,) = (it for it in home.stored() if it.read_bytes() == b"p of 333")
    latest.write_text("rotten")
    use(home, rule(versions=1), keep=0)
    assert "still to be removed" in home.cli("expire", "--yes").err
    assert b"p of 22" in [it.read_bytes() for it in home.stored()]


@pytest.mark.slow
def test_an_expired_period_is_no_gap_and_its_source_does_not_come_back(home):
    home.plugin(DATED)
    expect = {"every": "1d", "since": day(5), "until": day(3)}
    use(home, rule(keep="1d"), keep=0, sip="dated", expect=expect)
    campaign(home, "first", day(5), day(4), day(3))
    home.cli("delete", day(4), "--yes")
    home.cli("expire", "--yes", **after(1.5))
    for _ in range(2):
        assert home.run(**after(1.5))["ingested"] == 0
        assert [(it["start"][:10], it["end"][:10]) for it in home.json("gaps")] == [
            (day(4), day(3))
        ]
        lose_the_database(home)
    assert "Expired. Reason: retention, keep 1d." in home.json("history", day(5))[-1]["detail"]


@pytest.mark.slow
def test_a_service_applies_a_confirmed_rule(home):
    use(home, rule(keep="1s"), keep=0)
    home.cli("expire", "--yes")
    campaign(home, "first", "a")
    home.serve()
    wait_for(lambda: not home.stored())
    assert home.states()["a"][1] == "DELETED"
