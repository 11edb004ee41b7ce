import csv
import re
import time

import pytest

from tests.support.commands import wait_for
from tests.support.curation import after, campaign
from tests.support.people import logged

pytestmark = pytest.mark.slow

NAME = '=HYPERLINK("x");<b>é'
REASON = "<script>alert(1)</script>"


def month(days):
    return time.strftime("%Y-%m", time.gmtime(time.time() + days * 86_400))


def test_a_report_counts_by_collection_and_month_and_keeps_text_as_text(site):
    storages = {"storages": {"Local": {"path": "archive", "audit": "90d"}}}
    expect = {"every": "1d", "since": "2020-01-01", "until": "2020-01-02"}
    site.configure(site=storages, collection=NAME, expect=expect)
    campaign(site, "S", "a", "b", **after(-62))
    campaign(site, "T", "c")
    site.cli("delete", "a", "--yes", "--reason", REASON)
    site.cli("gaps", "inbox", "--accept", "2020-01-01", "--reason", "In safe mode")
    next(it for it in site.stored() if it.name == "b").write_text("rot")
    site.cli("verify", "--repair")

    web = site.web("web")
    assert web.get("/aips/b/files/b").text == "b of S"
    assert web.get("/aips/b/files/b", headers={"Range": "bytes=2-"}).text == "of S"
    assert web.head("/aips/c/zip").is_success
    assert web.get("/aips/none/zip").status_code == 404
    assert web.get("/aips/c/files/c").is_success
    assert [it["bytes"] for it in logged(site, "download")] == [6, 4, 6]
    wait_for(lambda: site.json("report")[-1]["downloadedBytes"] == 16)
    assert re.search(r"dataprovider_downloads_total\{collection=.*\} 2.0", web.get("/metrics").text)

    keys = "collection", "month", "versions", "bytes", "deleted", "downloads"
    rows = [[NAME, month(-62), 2, 12, 0, 0], [NAME, month(0), 1, 6, 1, 2]]
    assert [[row[key] for key in keys] for row in site.json("report")] == rows
    assert [it["month"] for it in site.json("report", "--after", f"{month(0)}-01")] == [month(0)]
    table = list(csv.DictReader(site.cli("report", "--csv").out.splitlines()))
    assert [(row["collection"], row["versions"]) for row in table] == [
        (f"'{NAME}", "2"),
        (f"'{NAME}", "1"),
    ]

    site.cli("report", "--html", "report.html")
    page = (site / "report.html").read_text()
    assert not re.search(r"<script|<b>|href=|src=|url\(", page)
    text = " ".join(re.sub("<[^>]+>", " ", page).split())
    for told in (
        "Local 2 12 bytes 100% within 90d 1 1 0",
        "all intact, 1 repaired",
        "In safe mode",
        "Open, with no reason",
        "1 6 bytes a V1 &lt;script&gt;",
    ):
        assert told in text
