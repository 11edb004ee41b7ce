"""What a client that was written for REGARDS may send."""

import json
import os
import signal
from functools import partial

import pytest

from tests.support import faults, sips
from tests.support.commands import wait_for


def found(web, route, search, sort="providerId"):
    reply = web.post(route, params={"sort": sort}, json=search)
    assert reply.status_code == 200, reply.text
    return [it["content"]["providerId"] for it in reply.json()["content"]]


def values(*given, **members):
    return {"values": given, "mode": None, "matchMode": None, "ignoreCase": None} | members


def test_search_members_and_sort_keys(site):
    wrong = sips.content(site.write("w"), checksum="0" * 32)
    features = [sips.sip("a", tags=["t7"]), sips.sip("B", ipType="DATASET"), sips.sip("c", wrong)]
    sips.submit(site, *features, sips.sip("d", ipType="NONE"), status=1)
    urns, web = {it["providerId"]: it["id"] for it in site.aips()}, site.web("web")
    many = [f"t{number}" for number in range(40_000)]
    for search, expected in [
        ({"providerIds": values(*many, "a")}, "a"),
        ({"providerIds": values(*many, "b", ignoreCase=True)}, "B"),
        ({"tags": values(*many, mode="EXCLUDE")}, "B"),
        ({"aipIds": values(*many, urns["a"])}, "a"),
        ({"aipIds": values("urn:aip:dataset:", matchMode="STARTS_WITH", ignoreCase=True)}, "B"),
        ({"aipIds": values(urns["a"][-20:], matchMode="ENDS_WITH")}, "a"),
        ({"aipStates": values("STOR", matchMode="CONTAINS"), "providerIds": values("a")}, "a"),
        ({"storages": values("Loc", matchMode="STARTS_WITH", mode="EXCLUDE")}, ""),
    ]:
        assert found(web, "/aips", search) == list(expected), list(search)
    every = {"requestStates": values("ERROR", "DENIED", "SUCCESS")}
    assert found(web, "/requests", every | {"errorTypes": values("GENERATION")}) == ["c"]
    others = {"errorTypes": values("GENERATION", mode="EXCLUDE")}
    assert found(web, "/requests", every | others, "errorType,id,DESC") == ["d", "B", "a"]
    assert web.post("/requests").json()["content"][0]["content"]["errorType"] == "GENERATION"
    assert found(
        web, "/requests", {"requestStates": values("ERR", matchMode="CONTAINS")}, "dtype"
    ) == ["c"]
    assert found(web, "/aips", {}, "state,last,ipType,desc") == ["B", "a"]
    assert found(web, "/aips", {}, "aipId,asc") == found(web, "/aips", {}, "aipId,desc")[::-1]
    for route in ("/chains", "/chain-monitoring"):
        assert web.get(route, params={"sort": "lastActivationDate,category"}).status_code == 200
    refused = web.post("/aips", params={"sort": "originUrn"})
    assert (refused.status_code, '"originUrn"' in refused.json()["messages"][0]) == (400, True)
    assert "no counterpart" in refused.text


def test_head_works_wherever_get_is_safe(home):
    home.deliver("a", "hello")
    home.run()
    web = home.web("web")
    for route in ("/health", "/", "/chains", "/aips/a/download", "/aips/a/files/a", "/ui/aips/a"):
        reply = web.head(route)
        assert (reply.status_code, reply.content) == (200, b"")
        assert reply.headers["content-type"] == web.get(route).headers["content-type"]
    assert web.head("/aips/a/files/a").headers["content-length"] == "5"
    assert web.head("/aips/a/files/b").status_code == 404
    assert web.head("/chains", headers={"Authorization": ""}).status_code == 401
    assert web.head("/chains/inbox/stop").status_code == 405
    assert not home.json("status")[0]["stopped"]


def with_store_path(path, store_path):
    return sips.content(path, locations=[{"url": path.as_uri(), "storePath": store_path}])


def test_a_locations_store_path_takes_the_place_of_the_storages(home):
    feature = sips.sip("p", with_store_path(home.write("a"), "/own/place"), home.write("b"))
    sips.submit(home, feature, storages=[{"pluginBusinessId": "Local", "storePath": "usual"}])
    tops = {it.name: it.relative_to(home / "archive").parts[0] for it in home.stored()}
    assert (tops["a"], tops["b"], set(home.restored("p"))) == ("own", "usual", {"a", "b"})
    for wrong in ("../out", "x" * 256):
        (denied,) = sips.submit(home, sips.sip("q", with_store_path(home / "a", wrong)), status=1)
        assert (denied["state"], "storePath" in denied["errors"][0]) == ("DENIED", True)


def test_a_crash_leaves_nothing_below_a_locations_store_path(home):
    feature = sips.sip("p", with_store_path(home.write("a", bytes(1024**2)), "own"))
    home.write("c.json", json.dumps(sips.collection(feature)))
    running = home.start("submit", "c.json", prepare=partial(faults.slow_copies, 0.5))
    wait_for(lambda: list((home / "archive").glob("own/**/a")))
    running.signal(signal.SIGKILL).wait()
    home.run()
    assert (home.versions(), home.stored_names()) == ([("p", 1)], ["a"])


@pytest.mark.parametrize("name", ["a.png", "a.eps"])
def test_postscript_reaches_no_interpreter(home, name):
    home.write("bin/gs", f"#!/bin/sh\ntouch {home / 'ran'}\n").chmod(0o755)
    home.environment["PATH"] = f"{home / 'bin'}:{os.environ['PATH']}"
    kind = {"paths": "incoming", "type": "QUICKLOOK_SD"}
    home.configure(files={"data": kind})
    home.deliver(name, "%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n%%EndComments\n%%EOF\n")
    home.run()
    assert home.web("web").get(f"/ui/aips/{name}/thumbnail").status_code == 404
    assert not (home / "ran").exists()


def test_an_extension_is_cut_at_its_last_occurrence(home):
    home.configure(product={"plugin": "filename", "extensions": [".tar", ".x"], "anywhere": True})
    for name in ("S1.tar.md5", "S2.tar.tar.gz", "S3.x.tar", "S4.x", "S5.zip"):
        home.deliver(name)
    home.run()
    assert set(home.products()) == {"S1", "S2.tar", "S3.x", "S4", "S5.zip"}
