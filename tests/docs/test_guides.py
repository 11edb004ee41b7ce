"""The commands of each guide, and those that open the other pages, run as they are written."""

import json
import shutil

import pytest

from tests.support.days import day
from tests.support.home import ONE_KIND
from tests.support.manual import blocks, shell

pytestmark = pytest.mark.slow


def follow(home, name):
    return shell("".join(blocks(name, "sh")), home.folder)


def with_two_days(home, **chain):
    chain = ONE_KIND | {"settle": 0, "sip": "date_in_name"} | chain
    storages = {"Local": {"path": "archive"}, "Second": {"path": "second"}}
    site = {"chains": {"sst": chain}, "storages": storages, "keep_deleted": "1d"}
    home.configure(site=site)
    for name in ("sst_20260301", "sst_20260302"):
        home.deliver(name, "good")
    home.run()


def test_a_new_mission(home):
    home.write("sample/buoy_20260301.csv")
    assert "2026-03-01" in follow(home, "guides/new-mission.md")


def test_a_bad_campaign(home):
    with_two_days(home, versioning="REPLACE")
    home.deliver("sst_20260301", "bad")
    home.run("--session=reprocessing-7")
    follow(home, "guides/bad-campaign.md")
    home.run()
    assert home.restored("sst_20260301") == {"sst_20260301": b"good"}


def test_an_embargo(home):
    home.write("chains.yaml", *blocks("guides/embargo.md", "yaml"))
    home.deliver(f"old_{day(200)}")
    home.deliver(f"new_{day(100)}")
    said = follow(home, "guides/embargo.md")
    assert (f"new_{day(100)}" in said, f"old_{day(200)}" in said) == (True, False)


def test_a_rolling_feed(home):
    home.write("chains.yaml", *blocks("guides/rolling-feed.md", "yaml"))
    home.deliver("a")
    follow(home, "guides/rolling-feed.md")
    assert [rule["waits"] for rule in home.json("status")[0]["retention"]] == [None]


def test_a_new_disk(home):
    with_two_days(home, storages=["Local", "Second"], post_process="delete")
    shutil.rmtree(home / "archive")
    (home / "archive").mkdir()
    assert "all intact" in follow(home, "guides/new-disk.md")
    assert home.stored_names() == ["sst_20260301", "sst_20260302"]


def test_an_auditor(home):
    with_two_days(home)
    home.cli("delete", "sst_20260302", "--reason", "Iced over", "--yes")
    assert "Iced over" in follow(home, "guides/auditor.md")
    assert (home / "2026.html").exists()
    assert len(list(home.folder.glob("for-the-auditor/*/bagit.txt"))) == 1


def test_the_examples_that_open_the_other_pages(home):
    with_two_days(home)
    for name in ("concepts", "commands", "curation", "access", "operations"):
        assert shell(blocks(f"{name}.md", "sh")[0], home.folder), name
    assert "all intact" in shell(blocks("reliability.md", "sh")[0], home.folder)
    assert "all intact" in shell(blocks("upgrading.md", "sh")[0].partition("\n")[2], home.folder)
    assert home.versions("--held", "--tag=iced") == [("sst_20260301", 1)]
    del home.environment["DATAPROVIDER_TOKEN"]
    address = str(home.web().base_url)
    (call,) = blocks("http.md", "sh")
    assert json.loads(shell(call.replace("http://127.0.0.1:8080", address), home.folder))["content"]
