"""A service audits its storages, within its rate."""

import time

import pytest

from dataprovider.service import tasks
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.two_storages import HARMS, TWO, copy_of, events, record_of, story, use

pytestmark = pytest.mark.slow

MENDED = [("ingestion", "success"), ("fixity check", "failure"), ("recovery", "success")]


def test_a_service_finds_and_repairs_every_kind_of_damage_unasked(site):
    use(site, audit={"every": "2s", "rate": "5MB", "repair": True}, post_process="delete")
    names = [f"{part}-{harm}" for part in ("file", "record") for harm in HARMS]
    for name in (*names, "sound"):
        site.deliver(name)
    site.run()
    before = {it: it.read_bytes() for storage in "ab" for it in site.stored(storage)}
    paths = [
        (copy_of if name.startswith("file") else record_of)(site, "ab"[number % 2], name)
        for number, name in enumerate(names)
    ]
    service = site.serve()
    for name, path in zip(names, paths, strict=True):
        HARMS[name.partition("-")[2]](path)
    wait_for(lambda: service.out.count("storage.repaired") == 6)
    assert {it: it.read_bytes() for it in before} == before
    for name in names:
        assert story(site, name)[:3] == MENDED
    assert events(site, "file-altered")[1]["actor"].startswith("audit on ")
    assert [it["event"] for it in site.json("history", "sound")] == [
        "ingestion",
        *["fixity check"] * 2,
    ]
    (status,) = site.json("status")
    assert [(it["damaged"], it["checkedInPeriod"]) for it in status["storages"]] == [(0, 7)] * 2


def test_an_audit_keeps_to_its_rate_goes_on_after_a_kill_and_says_when_it_is_behind(home):
    use(home, {"A": TWO["A"]}, audit={"every": "1s", "rate": "100kB"})
    for number in range(4):
        home.deliver(str(number), bytes(100_000))
    home.run()
    assert "a round takes 4s" in home.cli("status").out

    def checked():
        every = (it for name in "0123" for it in home.json("history", name))
        return {it["aip"]: it["time"] for it in every if it["event"] == "fixity check"}

    began, service = time.monotonic(), home.serve()
    wait_for(checked)
    service.kill()
    first = checked()
    assert len(first) <= time.monotonic() - began + 1
    home.serve()
    last = wait_for(lambda: len(found := checked()) == 4 and found)
    assert all(last[urn] >= first[urn] for urn in first)


def test_an_audit_waits_for_the_ingest(home):
    from dataprovider.service.site import open_site

    use(home, audit="100ms")
    home.deliver("a")
    home.run()
    with open_site(home / "chains.yaml") as site:
        wait_for(lambda: sum(it.due < time.time() for it in tasks.of_audits(site)) == 2)
        faults.inject(site.ingest, "owners", lambda: ["inbox"])
        assert list(tasks.of_audits(site)) == []
