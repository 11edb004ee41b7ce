import json
import os
import socket
import stat
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import httpx
import pytest

from tests.conftest import IS_LONG
from tests.support.commands import wait_for
from tests.support.home import GATE, TOKEN
from tests.support.sips import collection, sip, submit

pytestmark = pytest.mark.slow


def contents(response):
    assert response.status_code == 200, response.text
    return [entity["content"] for entity in response.json()["content"]]


def browser(api):
    return httpx.Client(base_url=api.base_url, trust_env=False)


def test_chains_are_run_and_listed_as_in_regards(site):
    site.plugin(GATE)
    site.configure(sip="gate")
    site.write("broken", "00002.dat")
    site.deliver_many(3)
    api = site.web()
    (chain,) = contents(api.get("/chains"))
    assert api.get("/chains/inbox").json() == api.get(f"/chains/{chain['id']}").json()
    assert api.get("/chains/inbox/start", params={"session": "S"}).status_code == 200
    site.wait_until_ingested(2)

    page = api.get("/products", params={"size": 2, "page": 1, "sort": "productName,desc"})
    assert page.json()["metadata"] == {"size": 2, "totalElements": 3, "totalPages": 2, "number": 1}
    assert [it["productName"] for it in contents(page)] == ["00000.dat"]
    (failed,) = contents(
        api.get("/products", params={"sipState": "GENERATION_ERROR", "session": "S"})
    )
    (file,) = contents(api.get("/acquisition-files", params={"productId": failed["id"]}))
    assert file["filePath"].endswith("00002.dat")
    assert contents(api.get("/sessions"))[0]["failed"] == 1
    assert 'dataprovider_failures{chain="inbox"} 1.0' in api.get("/metrics").text

    (site / "broken").unlink()
    api.post("/chains/relaunch", params={"chainName": "inbox", "session": "S"})
    site.wait_until_ingested(3)
    assert api.get(f"/products/{failed['id']}").json()["content"]["sip"]["id"] == "00002.dat"
    assert api.post("/chains/inbox/pause").json()["content"]["paused"]
    assert contents(api.get("/chain-monitoring", params={"mode": "AUTO"})) == []
    assert api.get("/chains/none").status_code == 404


def test_sips_are_posted_searched_retried_and_decided(site):
    api = site.web()
    late = site.deliver("late")
    body = collection(
        sip("a_1", tags=["Red"]), sip("A%2", late), {"id": "bad"}, sip("out", Path(__file__))
    )
    late.rename(site / "aside")
    headers = {"Content-Type": "application/geo+json"}
    receipt = api.post("/sips", content=json.dumps(body), headers=headers).json()
    assert (list(receipt["granted"]), list(receipt["denied"])) == (["a_1", "A%2"], ["bad", "out"])
    assert (receipt["session"], receipt["sessionOwner"]) == ("first", "client")

    def requests(state):
        return contents(
            api.post("/requests", json={"requestStates": {"mode": "INCLUDE", "values": [state]}})
        )

    def aips(**search):
        return [it["providerId"] for it in contents(api.post("/aips?sort=id", json=search))]

    (failed,) = wait_for(lambda: requests("ERROR"))
    (site / "aside").rename(late)
    assert api.post("/requests/retry", json={"requestId": [1]}).status_code == 422
    api.post("/requests/retry", json={"requestIds": {"mode": "INCLUDE", "values": [failed["id"]]}})
    wait_for(lambda: aips() == ["a_1", "A%2"])
    assert aips(providerIds={"values": ["A"], "matchMode": "STARTS_WITH"}) == ["A%2"]
    assert aips(providerIds={"values": ["%"], "matchMode": "CONTAINS", "mode": "EXCLUDE"}) == [
        "a_1"
    ]
    assert aips(tags={"values": ["ED"], "matchMode": "ENDS_WITH", "ignoreCase": True}) == ["a_1"]
    assert aips(storages={"values": ["Tape"]}) == []
    assert aips(storages={"values": ["Local"]}) == ["a_1", "A%2"]

    upload = {"file": json.dumps(collection(sip("a_1"), versioningMode="MANUAL")).encode()}
    assert list(api.post("/sips/import", files=upload).json()["granted"]) == ["a_1"]
    wait_for(lambda: requests("WAITING_VERSIONING_MODE"))
    assert api.put("/requests/versioning", json={"newVersioningMode": "INC_VERSION"}).json() == {
        "requests": 1
    }
    wait_for(lambda: aips(last=False) == ["a_1"])
    assert api.get("/aips/a_1/download").json()["version"] == 2


@pytest.mark.parametrize("size", [1000, 17 * 1024**2])
def test_files_download_as_attachments_with_ranges(home, size):
    data, name = os.urandom(size), 'a "page".html'
    submit(home, sip("day/a", home.write(name, data)))
    api, url = home.web(), f"/aips/day/a/files/{quote(name)}"
    whole = api.get(url)
    assert whole.content == data
    assert whole.headers["content-type"] == "application/octet-stream"
    assert whole.headers["content-disposition"].startswith("attachment;")
    assert "sandbox" in whole.headers["content-security-policy"]
    for asked, part in (("10-19", data[10:20]), ("-5", data[-5:]), ("990-", data[990:])):
        response = api.get(url, headers={"Range": f"bytes={asked}"})
        assert (response.status_code, response.content) == (206, part)
    assert api.get(url, headers={"Range": f"bytes={size}-"}).status_code == 416

    next(it for it in home.stored() if it.name == name).write_bytes(data[::-1])
    with pytest.raises(httpx.HTTPError):
        api.get(url).raise_for_status()


def test_everything_but_health_needs_the_token(home):
    api = home.web()
    stranger = browser(api)
    assert stranger.get("/health").json() == {"status": "ok"}
    paths = api.get("/openapi.json").json()["paths"]
    routes = [
        (method, path) for path in paths.keys() - {"/health", "/stac/api"} for method in paths[path]
    ]
    for method, path in [*routes, ("get", "/"), ("get", "/openapi.json"), ("post", "/ui/retry")]:
        assert stranger.request(method, path).status_code == 401, path
    assert stranger.get("/chains", headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert stranger.get("/login", params={"token": "wrong"}).status_code == 401


def test_a_cookie_cannot_act_by_get_or_from_another_site(home):
    api = home.web()
    signed_in = browser(api)
    cookie = signed_in.get("/login", params={"token": TOKEN}).headers["set-cookie"].lower()
    assert "httponly" in cookie
    assert "samesite=lax" in cookie
    assert TOKEN not in cookie
    assert signed_in.get("/chains").status_code == 200
    for path in ("/chains/inbox/start", "/chains/1/stop/", "/chains/relaunch?chainName=inbox"):
        assert signed_in.get(path, follow_redirects=True).status_code == 403
    for headers, status in [
        ({}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": str(api.base_url).rstrip("/")}, 200),
    ]:
        assert signed_in.post("/chains/inbox/pause", headers=headers).status_code == status


def test_a_token_is_made_that_only_its_owner_can_read(home):
    home.environment["DATAPROVIDER_TOKEN"] = ""
    api, token = home.web(), home / ".dataprovider/token"
    assert stat.S_IMODE(token.stat().st_mode) == 0o600
    assert api.get("/chains").status_code == 401
    assert api.get(
        "/chains", headers={"Authorization": f"Bearer {token.read_text().strip()}"}
    ).is_success


def test_a_body_over_the_limit_is_refused(home):
    api = home.web()
    with socket.create_connection((api.base_url.host, api.base_url.port)) as connection:
        head = f"POST /sips HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
        connection.sendall(f"{head}Content-Length: {256 * 1024**2 + 1}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    assert api.post("/sips", content=(b" " * 1024**2 for _ in range(257))).status_code == 413
    refusal = api.post("/sips", content='{"features": [\n{},]}')
    assert (refusal.status_code, "line 2 column 4" in refusal.text) == (400, True)


def test_a_port_in_use_is_named(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Cannot listen" in home.cli("serve", "--port", taken.getsockname()[1], status=2).err


def test_schemathesis_finds_no_server_error(site):
    site.deliver("a")
    site.run()
    api = site.web()
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        str(api.base_url.join("/openapi.json")),
    ]
    command += ["-H", f"Authorization: Bearer {TOKEN}", "--checks=not_a_server_error", "--seed=1"]
    command += [
        "--phases=fuzzing",
        f"--max-examples={300 if IS_LONG else 12}",
        "--suppress-health-check=all",
    ]
    done = subprocess.run(command, cwd=site.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
