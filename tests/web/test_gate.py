"""Who may call which route, and what each of them is shown."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import pytest
from fastapi.routing import iter_route_contexts

from dataprovider.web import application
from tests.support import faults, people
from tests.support.commands import wait_for
from tests.support.people import client, logged, signed_in, titles
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow

RANKS = ["anybody", "reader", "operator", "curator"]
SEEN = {
    None: {"plain"},
    "outsider": {"plain"},
    "partner": {"plain", "secret"},
    "member": {"plain", "unripe"},
    "night-shift": {"plain", "secret", "unripe"},
    "keeper": {"plain", "secret", "unripe"},
}
COLLECTION_OF = {"plain": "open", "unripe": "open", "secret": "closed"}
FOR_ANYBODY = r"/stac.*|/catalogue.*|/health|/login|/aips/\{aip_id.*|/ui/aips/\{name\}/thumbnail"
FOR_CURATORS = r"/aips/(delete|update)|/ui/curate/.*"


def all_routes():
    for route in iter_route_contexts(application.create(SimpleNamespace(), None).routes):
        for method in route.methods:
            yield method, route.path_format, getattr(route.endpoint, "access", None)


def role_for(path):
    if re.fullmatch(FOR_ANYBODY, path):
        return "anybody"
    if re.fullmatch(FOR_CURATORS, path):
        return "curator"
    return "reader" if path == "/logout" else "operator"


def filled(home):
    people.use(home)
    for text in ("first", "second"):
        for folder, name in (("incoming", "plain"), ("late", "unripe"), ("closed-in", "secret")):
            people.deliver(home, folder, name, text)
        home.cli("run")
    return home.web("web")


def test_every_route_as_each_role_and_as_nobody(home):
    web = filled(home)
    urns = {(aip["providerId"], aip["version"]): aip["id"] for aip in home.aips()}
    assert len(urns) == 6

    def ask(caller, method, path, name, key):
        collection = COLLECTION_OF.get(name, "closed")
        given = {"aip_id": key, "name": key, "filename": f"{name}.dat", "item_id": f"{name}-V2"}
        given |= {"collection_id": collection}
        address = re.sub(r"{(\w+)}", lambda part: given.get(part[1], "none"), path)
        return caller.request(method, address, json={} if method != "GET" else None)

    for user, seen in SEEN.items():
        caller, role = client(web, user), people.ROLES[user]["role"] if user else "anybody"
        is_staff, served = role in RANKS[2:], set()
        for method, path, declared in all_routes():
            assert declared, f"{path} has declared no role"
            assert declared.role == role_for(path), path
            may = RANKS.index(role) >= RANKS.index(declared.role)
            names_one = re.search("aip_id|{name}|item_id|collection_id", path)
            for name, version in urns if names_one else [("plain", 2)]:
                key = urns[name, version] if version == 1 else name
                answer = ask(caller, method, path, name, key)
                where = user, method, path, key
                if not may:
                    assert answer.status_code == (403 if user else 401), where
                elif path != "/login":
                    assert answer.status_code not in (401, 403, 500), where
                if not is_staff:
                    # An error may repeat the name that was asked for, as it does for any name.
                    shown = answer.content.decode("latin-1") + str(answer.headers)
                    shown = shown if answer.is_success else shown.replace(name, "")
                    hidden = [own for it in COLLECTION_OF.keys() - seen for own in (it, it[::-1])]
                    private = [str(home.folder), "inbox", "chain-of", "Local"]
                    assert [it for it in (*hidden, *private) if it in shown] == [], where
                if may and re.search("aip_id|thumbnail|item_id|catalogue/products/", path):
                    assert answer.is_success == (name in seen), where
                    served |= {name} if answer.is_success else set()
        assert served == seen == set(titles(caller))


def test_a_hidden_product_is_answered_as_one_that_does_not_exist(site):
    nobody = client(filled(site))
    paths = (
        *(f"/aips/unripe/{end}" for end in ("zip", "download", "files/unripe.dat")),
        "/ui/aips/unripe/thumbnail",
        "/catalogue/products/unripe",
        "/catalogue/footprints?q=unripe",
        "/catalogue/urls.txt?q=unripe",
        "/stac/collections/open/items/unripe-V2",
        "/stac/search?ids=unripe-V2",
        "/stac/collections/closed",
        "/stac/search?collections=closed",
    )
    for path in paths:
        absent = nobody.get(path.replace("unripe", "absent").replace("closed", "absent"))
        hidden = nobody.get(path)
        assert hidden.status_code == absent.status_code, path
        assert re.sub("unripe|closed", "absent", hidden.text) == absent.text
    (collection,) = nobody.get("/stac/collections").json()["collections"]
    (item,) = nobody.get("/stac/search").json()["features"]
    assert collection["extent"]["temporal"]["interval"] == [[item["properties"]["datetime"]] * 2]

    first = site.aips("--provider-id", "plain")[0]["id"]
    assert nobody.get(f"/aips/{first}/zip").is_success
    site.cli("edit", "plain", "--release-date", "2099-01-01")
    assert nobody.get(f"/aips/{first}/zip").status_code == 404


@pytest.mark.parametrize("restored", [".dataprovider", ".dataprovider/dataprovider.db"])
def test_a_database_from_a_backup_shows_readers_nothing(home, restored):
    people.use(home)
    people.deliver(home, "incoming", "plain")
    home.cli("run")
    shutil.copytree(home / ".dataprovider", home / "backup/.dataprovider")
    home.cli("edit", "plain", "--release-date", "2099-01-01")
    script = f"rm -r {restored}*; cp -r backup/{restored}* $(dirname {restored})"
    subprocess.run(script, shell=True, cwd=home.folder, check=True)
    nobody = client(home.web("web"))
    assert [nobody.get(it).status_code for it in ("/stac/search", "/aips/plain/zip")] == [503, 503]


def test_check_warns_of_settings_that_open_more_than_was_meant(home):
    home.configure(collection="open")
    home.deliver("a")
    home.run()
    home.configure(
        site={"chains": {}, "collections": {"open": {"access": "public", "embargo": "6m"}}}
    )
    warnings = home.cli("check").err
    assert "Chain inbox has left chains.yaml" in warnings
    assert "is 6 minutes" in warnings


def add_a_route_with_no_role():
    from dataprovider.web.api import monitoring

    monitoring.routes.get("/new")(lambda: "open by mistake")


def test_a_route_that_declares_no_role_is_closed(home):
    answer = home.web("web", prepare=add_a_route_with_no_role).get("/new")
    assert (answer.status_code, "declared no role" in answer.text) == (403, True)


def follow_the_clock_in(path):
    now = time.time
    time.time = lambda: now() + float(path.read_text() or 0)


def rights(date):
    return {"pdi": {"accessRightInformation": {"publicReleaseDate": date}}}


def test_a_product_appears_at_its_release_with_no_command(site):
    def in_days(days):
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + days * 86_400))

    def product(name, observed=None, release=None):
        own = sip(name, site.write(name), describe={"datetime": observed} if observed else {})
        own["properties"] |= rights(release) if release is not None else {}
        return own

    site.configure(site={"collections": {"client": {"access": "public", "embargo": "10d"}}})
    submit(
        site,
        product("old", in_days(-11)),
        product("early", in_days(-1), release=in_days(-1)),
        product("recent", in_days(-8)),
        product("dated", in_days(-100), release=in_days(5)),
        product("timeless"),
        product("garbled", in_days(-100), release="01/02/2020"),
        product("blank", in_days(-100), release=""),
    )
    shift = site.write("shift", "0")
    nobody = client(site.web("web", prepare=partial(follow_the_clock_in, shift)))
    public = ["early", "old"]
    for days, name in ((2, "recent"), (5, "dated"), (10, "timeless")):
        shift.write_text(str(days * 86_400 - 600))
        assert (titles(nobody), nobody.get(f"/aips/{name}/zip").status_code) == (public, 404)
        shift.write_text(str(days * 86_400 + 600))
        public = sorted([*public, name])
        assert titles(nobody) == public
        assert nobody.get(f"/aips/{name}/files/{name}").content == (site / name).read_bytes()

    waiting = sorted(aip["providerId"] for aip in site.json("aips", "--embargoed"))
    assert waiting == ["blank", "dated", "garbled", "recent", "timeless"]
    assert "garbled V1" in site.cli("status").out
    site.environment["DATAPROVIDER_READ_TOKEN"] = "only-to-read"
    checked = site.cli("check")
    assert "client is public, with an embargo of 10d: 2 products released, 5 not" in checked.out
    assert "sees products under embargo" in checked.err
    assert "blank V1" in checked.err
    site.cli("edit", "garbled", "blank", "--release-date", "2020-02-01", "--yes")
    assert {"garbled", "blank"} < set(titles(nobody))


def test_nothing_is_public_by_default(home):
    people.use(home, collections={})
    people.deliver(home, "incoming", "plain")
    home.cli("run")
    web = home.web("web")
    for path in ("/stac", "/stac/search", "/aips/plain/zip", "/no/such/page"):
        assert client(web).get(path).status_code == 401
    assert titles(client(web, "outsider")) == []
    assert "Nothing is public" in home.cli("check").out


def test_a_change_of_users_reaches_open_sessions_at_the_reload(site):
    people.use(site)
    web = site.web("web")
    names = "night-shift", "keeper", "partner", "member"
    night, keeper, partner, member = (signed_in(web, name) for name in names)
    assert "night-shift, operator" in night.get("/").text
    assert [it.get("/login").status_code for it in (partner, member)] == [200, 200]

    roles = people.ROLES | {"night-shift": {"role": "reader"}}
    people.use(site, {name: entry for name, entry in roles.items() if name != "partner"})
    settings = json.loads((site / "chains.yaml").read_text())
    settings["users"]["member"]["token"] = "sha256:" + "1" * 64
    site.write("chains.yaml", json.dumps(settings))
    wait_for(lambda: member.get("/login").status_code == 401)
    assert night.get("/").status_code == 403
    assert partner.get("/login").status_code == 401
    assert client(web, "partner").get("/stac").status_code == 401

    people.use(site)
    wait_for(lambda: night.get("/").is_success)
    assert partner.get("/login").status_code == 401

    stolen = dict(keeper.cookies)
    assert keeper.get("/").is_success
    assert keeper.post("/logout").status_code == 303
    keeper.cookies.update(stolen)
    assert keeper.get("/").status_code == 401


def note_the_waits():
    import asyncio

    async def noted(seconds):
        print(json.dumps({"action": "waited", "seconds": seconds}), file=sys.__stdout__, flush=True)

    from dataprovider.web import throttles

    faults.inject(throttles, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": noted}))


def test_wrong_tokens_are_logged_and_slowed_and_lock_nobody_out(home):
    people.use(home)
    web = home.web("web", prepare=note_the_waits)
    guesser = client(web, "guesser", "192.0.2.7")
    assert [guesser.get("/stac").status_code for _ in range(2)] == [401, 401]
    assert guesser.post("/login", data={"token": "a guess"}).status_code == 401
    assert client(web, "keeper", "192.0.2.7").get("/chains").is_success
    assert [it["seconds"] for it in logged(home, "waited")] == [0.25, 0.5, 1]
    assert [it["address"] for it in logged(home, "token.wrong")] == ["192.0.2.7"] * 3
    assert "guess" not in home.commands[-1].out


def test_a_caller_with_no_token_gets_bounded_work(home):
    people.use(home)
    home.write("incoming/large.dat", os.urandom(24 * 1024**2))
    home.cli("run")
    web = home.web("web")
    line = {"type": "LineString", "coordinates": [[it / 10, 0] for it in range(501)]}
    for search, status, cause in (
        ({"limit": 1001}, 400, "at most 1,000"),
        ({"intersects": line}, 400, "500 positions"),
        ({"ids": ["a"] * 21}, 400, "at most 20"),
        ({"ids": ["a" * 70_000]}, 413, "64"),
    ):
        answer = client(web).post("/stac/search", json=search)
        assert (answer.status_code, cause in answer.text) == (status, True), answer.text
        assert client(web, "outsider").post("/stac/search", json=search).is_success

    def stalled(request):
        connection = socket.create_connection((web.base_url.host, web.base_url.port))
        stack.enter_context(connection).sendall(request.encode())
        return connection

    with ExitStack() as stack:
        stalled("POST /stac/search HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{")
        for number in range(8):
            head = f"Host: x\r\nX-Forwarded-For: 192.0.2.{number // 4}\r\n\r\n"
            assert b" 200 " in stalled(f"GET /aips/large/zip HTTP/1.1\r\n{head}").recv(15)
        for address, cause in (("192.0.2.0", "4 downloads at a time"), ("192.0.2.9", "Too many")):
            refusal = client(web, None, address).get("/aips/large/zip")
            assert (refusal.status_code, cause in refusal.text) == (429, True)
            assert refusal.headers["Retry-After"]
        assert titles(client(web)) == ["large"]
        assert client(web, "outsider").get("/aips/large/zip").is_success
    wait_for(lambda: client(web, None, "192.0.2.0").head("/aips/large/zip").is_success)
