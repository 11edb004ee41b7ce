"""Requests that wait, or fail, while later ones are stored."""

import json
from contextlib import closing

import pytest

from dataprovider.ingest import worker
from tests.support import faults
from tests.support.in_process import back_up
from tests.support.sips import collection, sip, submit


def send(home, month, mode="MANUAL", is_missing=False, **metadata):
    """Returns the id of a request for the product `a`, whose content is the month's name."""
    path = home.write(f"{month}/a.txt", month)
    described = sip("a", path)
    if is_missing:
        path.unlink()
    (request,) = submit(home, described, versioningMode=mode, status=int(is_missing), **metadata)
    path.write_text(month)
    return request["requestId"]


def contents(home):
    """Of the live versions, the oldest first."""
    return [home.restored(aip["id"])["a.txt"].decode() for aip in home.aips()]


def state_of(home, request_id):
    return home.json("requests", request_id)[0]["state"]


@pytest.fixture
def overtaken(site):
    """February waits for a decision, and March has replaced January."""
    _, february, march = (send(site, month) for month in ("january", "february", "march"))
    site.cli("decide", march, "REPLACE")
    return february


@pytest.mark.parametrize("mode", ["REPLACE", "INC_VERSION"])
def test_a_decision_on_an_overtaken_request_is_refused(site, overtaken, mode):
    refusal = site.cli("decide", overtaken, mode, status=2).err
    assert "has been stored as V2" in refusal
    assert "--allow-older" in refusal
    assert (contents(site), state_of(site, overtaken)) == (["march"], "WAITING_VERSIONING_MODE")
    site.cli("decide", overtaken, "IGNORE")
    assert (contents(site), state_of(site, overtaken)) == (["march"], "IGNORED")


def test_older_content_goes_on_top_when_asked_for_and_replaces_only_what_came_before_it(home):
    _, february, march = (send(home, month) for month in ("january", "february", "march"))
    home.cli("decide", march, "INC_VERSION")
    said = home.cli("decide", february, "REPLACE", "--allow-older").err
    assert "becomes the latest version of a" in said
    assert contents(home) == ["march", "february"]
    send(home, "april", "REPLACE")
    assert contents(home) == ["april"]


def test_decisions_in_order_need_no_flag(home):
    _, february, march = (send(home, month) for month in ("january", "february", "march"))
    assert home.cli("decide", february, "REPLACE").err == ""
    assert home.cli("decide", march, "REPLACE").err == ""
    assert contents(home) == ["march"]


def test_the_order_is_known_after_a_rebuild_from_a_backup(home):
    send(home, "january")
    february, database = send(home, "february"), home / ".dataprovider/dataprovider.db"
    back_up(database, home / "backup.db")
    send(home, "march", "REPLACE")
    for path in database.parent.glob("dataprovider.db*"):
        path.unlink()
    (home / "backup.db").rename(database)
    home.cli("rebuild")
    home.cli("decide", february, "REPLACE", status=2)
    assert contents(home) == ["march"]


def test_a_retry_by_id_says_that_older_content_goes_on_top_and_deletes_nothing_later(site):
    send(site, "january", "REPLACE")
    february = send(site, "february", "REPLACE", is_missing=True)
    send(site, "march", "INC_VERSION")
    (left,) = site.json("retry", status=1)
    assert left["errors"][0].startswith("SUPERSEDED")
    assert "No later version is deleted" in site.cli("retry", february).err
    assert contents(site) == ["march", "february"]


def test_of_two_decisions_the_loser_is_told(home):
    send(home, "january")
    february = send(home, "february")
    home.cli("decide", february, "IGNORE")
    said = home.cli("decide", february, "REPLACE", status=2).err
    assert "It was decided as IGNORE first, so this decision does not count" in said


def test_the_routes_refuse_and_tell_the_same(home):
    _, february, march = (send(home, month) for month in ("january", "february", "march"))
    home.cli("decide", march, "REPLACE")
    body = {"requestIds": {"values": [february]}, "newVersioningMode": "REPLACE"}
    with closing(home.web("web")) as web:
        refused = web.put("/requests/versioning", json=body)
        assert (refused.status_code, "stored as V2" in refused.text) == (409, True)
        by_button = web.post("/ui/decide", data={"request_id": february, "mode": "REPLACE"})
        assert "Put older content on top?" in by_button.text
        assert "stored as V2" in by_button.text

        allowed = web.put("/requests/versioning", json=body | {"allowOlder": True}).json()
        assert allowed["requests"] == 1
        assert "becomes the latest version" in allowed["messages"][0]

        lost = web.put("/requests/versioning", json=body | {"newVersioningMode": "IGNORE"}).json()
        assert (lost["requests"], "decided as REPLACE first" in lost["messages"][0]) == (0, True)
        by_button = web.post("/ui/decide", data={"request_id": february, "mode": "IGNORE"})
        assert (by_button.status_code, "does not count" in by_button.text) == (400, True)


def die_before_storing():
    faults.inject(worker.IngestWorker, "store_next", lambda *_: faults.die())


def test_the_requests_of_several_owners_are_stored_in_the_order_that_they_came(home):
    for month, owner in (("january", "z"), ("february", "m"), ("march", "a")):
        described = sip("a", home.write(f"{month}/a.txt", month))
        home.write("sips.json", json.dumps(collection(described, sessionOwner=owner)))
        home.cli("submit", "sips.json", prepare=die_before_storing, status=-9)
    home.run()
    assert contents(home) == ["january", "february", "march"]
