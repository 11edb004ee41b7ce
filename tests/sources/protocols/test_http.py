"""What only a web server does. The suite in sources/test_source.py runs on nginx and Apache too."""

import base64
import os
import time
from functools import partial

import pytest

from tests.support.senders import PASSWORD, configure, downloads, note_downloads, run

pytestmark = pytest.mark.slow

LOGIN_PAGE = b'<!DOCTYPE html><form><input name="p" type="password"></form></html>'
AS_HTML = {"Content-Type": "text/html"}


def basic(user, password):
    return f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"


@pytest.mark.parametrize(
    ("server", "options"),
    [("nginx", {}), ("apache", {}), ("apache", {"index_options": "FancyIndexing IconsAreLinks"})],
)
def test_known_files_cost_one_request_for_each_folder(home, start, server, options):
    configure(home, sender := start(server, **options))
    for number in range(20):
        sender.put(f"{number % 2}/{'a long name ' * 5}{number}.nc")
    (sender.folder.parent / "above.nc").write_text("not below the URL")
    assert run(home)["ingested"] == 20
    assert all(path.startswith("/out/") for _, path in sender.requests())
    assert run(home)["seen"] == 20
    asked = [it for it in sender.requests() if ".dataprovider-" not in it[1]]
    assert sorted(asked) == [("GET", "/out/"), ("GET", "/out/0/"), ("GET", "/out/1/")]


def test_a_listing_with_no_times_still_shows_a_change(home, start):
    configure(home, sender := start("apache", index_options="-FancyIndexing"))
    for version, content in enumerate((b"one", b"two"), start=1):
        sender.put("a", content, mtime=1_700_000_000 + version)
        assert run(home)["ingested"] == 1


@pytest.mark.parametrize("server", ["nginx", "apache", "web"])
def test_a_download_goes_on_where_it_was_even_if_ranges_are_ignored(home, start, server):
    configure(home, sender := start(server))
    sender.put("large", content := os.urandom(10_000_000))
    home.cli("run", prepare=partial(note_downloads, 9_000_000), status=-9)
    downloads(home)
    assert run(home)["ingested"] == 1
    assert 0 < downloads(home)["large"] <= 1_300_000
    assert home.restored("large") == {"large": content}


@pytest.mark.parametrize("way", ["password", "token", "netrc"])
def test_a_secret_goes_only_to_its_own_host(home, start, way):
    portal, store = start("web"), start("web")
    wanted = "Bearer t0ken" if way == "token" else basic("me", PASSWORD)

    def answer(request):
        if request.headers["Authorization"] != wanted:
            return 401, {}, b""
        if request.path.endswith(".nc"):
            return 302, {"Location": f"http://localhost:{store.port}{request.path}?sig=hush"}, b""
        return None

    portal.answer = answer
    for sender in (portal, store):
        sender.put("a.nc", b"data")
    configure(home, portal)
    assert "login is refused (401)" in run(home, status=1)["failures"][0]["error"]

    netrc = f"machine 127.0.0.1 login me password {PASSWORD}\ndefault login any password any\n"
    home.environment["NETRC"] = str(home.write("netrc", netrc if way == "netrc" else ""))
    paths = {
        "password": {"path": portal.root.replace("://", "://me@"), "password": PASSWORD},
        "token": {"path": portal.root, "token": "t0ken"},
    }
    configure(home, paths.get(way, portal.root))
    assert run(home)["ingested"] == 1
    assert {request.headers["Authorization"] for request in store.asked} == {None}
    assert b"hush" not in b"".join(path.read_bytes() for path in home.stored())


def test_a_login_on_another_host_is_found_in_netrc(home, start):
    data, logins = start("web"), start("web")

    def let_in(request):
        if request.path == "/granted":
            return 302, {"Set-Cookie": "in=1; Path=/", "Location": request.server.wanted}, b""
        if request.headers["Cookie"] != "in=1":
            request.server.wanted = request.path
            return 302, {"Location": f"http://localhost:{logins.port}/login"}, b""
        return None

    def ask(request):
        if request.headers["Authorization"] != basic("me", "pw"):
            return 200, AS_HTML, LOGIN_PAGE
        return 302, {"Location": f"http://127.0.0.1:{data.port}/granted"}, b""

    data.answer, logins.answer = let_in, ask
    data.put("a.nc")
    configure(home, data.scan_path | {"connections": 1})
    assert "a login page came" in run(home, status=1)["failures"][0]["error"]
    home.environment["NETRC"] = str(home.write("netrc", "machine localhost login me password pw"))
    assert run(home)["ingested"] == 1


@pytest.mark.parametrize("is_redirected", [False, True])
def test_a_login_page_in_place_of_a_file_is_a_failure(home, start, is_redirected):
    def answer(request):
        if "secret" in request.path and is_redirected:
            return 302, {"Location": "/login"}, b""
        if "secret" in request.path or request.path == "/login":
            return 200, AS_HTML, LOGIN_PAGE
        return None

    configure(home, sender := start("web"))
    sender.answer = answer
    for name in ("secret.nc", "secret.html", "notes.html"):
        sender.put(name, b"<html>a real page</html>")
    failures = run(home, status=1)["failures"]
    assert ["a web page came in place of the file" in it["error"] for it in failures] == [True] * 2
    assert home.versions() == [("notes.html", 1)]


def test_a_pause_that_the_server_asks_for_is_kept(home, start):
    times = []

    def answer(request):
        times.append(time.monotonic())
        return (429, {"Retry-After": "1"}, b"") if len(times) in (2, 7) else None

    sender = start("web")
    configure(home, sender.scan_path | {"connections": 1})
    sender.put("a.nc")
    sender.put("b.nc")
    sender.answer = answer
    assert run(home)["ingested"] == 2
    assert min(times[2] - times[1], times[7] - times[6]) >= 1

    sender.answer, sender.asked[:] = lambda _: (429, {"Retry-After": "3600"}, b""), []
    assert "asks for a pause until" in run(home, status=1)["failures"][0]["error"]
    assert len(sender.asked) == 1


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        ((200, AS_HTML, b"<html>Welcome</html>"), "not the listing of a folder"),
        ((200, {"Content-Length": "999"}, b'<a href="b.nc">b.nc</a>'), "the connection failed"),
        ((302, {"Location": "/"}, b""), "it is redirected to /"),
        ((302, {"Location": "/out/sub/"}, b""), "redirects without end"),
        ((404, {}, b""), "it is listed, but: No such file"),
        ((403, {}, b""), "403 Forbidden"),
    ],
)
def test_no_trouble_with_a_listing_looks_like_an_empty_folder(home, start, reply, reason):
    configure(home, sender := start("web"))
    sender.put("sub/b.nc")
    sender.answer = lambda request: reply if request.path == "/out/sub/" else None
    (failure,) = run(home, status=1)["failures"]
    assert reason in failure["error"]
    assert home.versions() == []


@pytest.mark.parametrize(
    ("headers", "body", "reason"),
    [
        ({"Content-Length": None}, b"x" * 10, "was cut after 10 of 1,000 bytes"),
        ({}, b"", "sends 0 of something else"),
        ({"Content-Type": "application/json"}, b'{"error": "quota"}', "sends 18 of something else"),
    ],
)
def test_a_reply_that_is_not_the_file_is_not_archived(home, start, headers, body, reason):
    def answer(request):
        is_a_download = (request.command, request.path) == ("GET", "/out/a.nc")
        return (200, headers, body) if is_a_download else None

    configure(home, sender := start("web"))
    sender.put("a.nc", b"x" * 1000)
    sender.answer = answer
    assert reason in run(home, status=1)["failures"][0]["error"]
    assert home.versions() == []
