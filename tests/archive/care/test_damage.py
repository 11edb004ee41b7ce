"""Damage is listed wherever an operator looks, until it is repaired."""

import os
import re
from html import unescape

import pytest

from tests.support.records import lose_the_database
from tests.support.two_storages import (
    HARMS,
    TWO,
    archive_in,
    archived_twice_over,
    copy_of,
    events,
    story,
    use,
)

pytestmark = pytest.mark.slow


def test_each_count_of_a_storage_leads_to_its_aips(site):
    archive_in(site, checked=["A"], new=["A", "B"])
    site.cli("verify", "--provider-id=checked")
    with site.web("web") as web:
        links = re.findall(r'<dd><a href="(/ui/archive[^"]*)">(\d+)', web.get("/ui/storages").text)
        listed = [
            (int(count), sorted(re.findall(r'<a id="URN[^>]*>(\w+)', web.get(unescape(to)).text)))
            for to, count in links
        ]
    assert listed == [
        (2, ["checked", "new"]),
        (1, ["new"]),
        (0, []),
        (1, ["new"]),
        (1, ["new"]),
        (0, []),
    ]


def test_damage_shows_everywhere_until_it_is_repaired_and_outlives_the_database(home):
    use(home, post_process="delete")
    home.deliver("large", content := os.urandom(17 * 1024**2))
    home.run()
    HARMS["altered"](copy_of(home, "a", "large"))
    with home.web("web") as web:
        assert web.get("/aips/large/files/large").content == content
        assert 'dataprovider_damaged_aips{chain="inbox"} 1.0' in web.get("/metrics").text
        assert "Has damaged copies" in web.get("/").text
        for page in ("/ui/storages", "/ui/aips/large", "/ui/products/1"):
            assert ">Damaged</span>" in web.get(page).text
        good = (second := copy_of(home, "b", "large")).rename(home / "good")
        refusal = web.get("/aips/large/files/large")
        assert refusal.status_code == 503
        assert "In A, its MD5 is" in refusal.text
        assert "is not in B" in refusal.text
    home.close()
    good.rename(second)
    home.cli("verify", status=1)
    told = events(home, "large")
    assert [it["outcome"] for it in told] == ["success", "failure", "failure", "success"]

    lose_the_database(home)
    assert home.json("history", "large") == told
    assert "Damaged   1 AIP" in home.cli("status").out
    home.cli("verify", "--repair")
    assert "amaged" not in home.cli("status").out
    assert ("recovery", "success") in story(home, "large")


@pytest.mark.parametrize(
    ("command", "status", "damaged"),
    [
        (("get", "x", "--to", "out"), 0, "A"),
        (("export", "bagit", "--to", "out"), 0, "A"),
        (("replicate", "--to", "C"), 0, "A"),
        (("retire", "A"), 1, "B"),
        (("undelete", "x"), 0, "B"),
    ],
)
def test_damage_that_a_command_meets_is_listed(home, command, status, damaged):
    archived_twice_over(home, keep="1h")
    if command[0] == "undelete":
        home.cli("delete", "x", "--yes")
    use(home, TWO | {"C": {"path": "c"}}, ["B"], keep="1h")
    copy_of(home, damaged.lower(), "x").unlink()
    home.cli(*command, status=status)
    (found,) = (it for it in events(home, "x") if it["outcome"] == "failure")
    assert found["detail"].endswith(f"is missing in {damaged}.")
    assert home.json("status")[0]["damaged"] == 1
