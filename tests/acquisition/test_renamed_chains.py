"""A chain's former names count wherever its name does."""

import shutil
from contextlib import closing

import pytest

from tests.support.commands import wait_for
from tests.support.home import ONE_KIND, WITH_NOTES

pytestmark = pytest.mark.slow

NAMES = pytest.mark.parametrize("name", ["new", "old"])


def call_it(home, name, site=None, **chain):
    chains = {name: {"settle": 0, "expect": "1d", **ONE_KIND, **chain}}
    home.configure(site={"chains": chains, **(site or {})})


@pytest.fixture
def renamed(home):
    """It has stored `a` as chain `old`, and has not run as `new` yet."""
    call_it(home, "old")
    home.deliver("a")
    home.run()
    call_it(home, "new", formerly="old")
    return home


@NAMES
def test_every_list_has_what_it_did_before_its_first_run(renamed, name):
    for command in ("products", "files", "sessions", "status", "aips", "requests"):
        assert len(renamed.json(command, "--chain", name)) == 1, command
    assert [(it["chain"], bool(it["lastRun"])) for it in renamed.json("status")] == [("new", True)]
    assert renamed.json("since", name)[0]["since"]
    assert renamed.json("gaps", name) == []
    assert renamed.json("files", "--left-out", "--chain", name) == []


@NAMES
def test_commands_act_on_it_under_either_name(renamed, name):
    renamed.deliver("b")
    assert renamed.run(name)["chain"] == "new"
    assert "of 2 AIPs" in renamed.cli("verify", "--chain", name).out
    assert renamed.json("redescribe", name)[0]["seen"] == 2
    renamed.cli("restart-errors", name, "--product", "a")
    renamed.cli("pause", name)
    assert renamed.json("status", "new")[0]["paused"]
    renamed.cli("stop", name)
    renamed.cli("get", "--chain", name, "--to", "out")
    assert sorted(it.name for it in (renamed / "out").iterdir()) == ["a", "b"]
    renamed.cli("export", "stac", "--chain", name, "--to", "stac")
    assert [it.parent.name for it in (renamed / "stac").glob("*/collection.json")] == ["new"]


def test_a_trial_sees_the_old_files_as_known_and_hands_nothing_over(renamed):
    renamed.deliver("b")
    renamed.cli("check")
    (preview,) = renamed.json("run", "--dry-run")
    assert [it["product"] for it in preview["files"]] == ["b"]
    call_it(renamed, "old")
    assert renamed.products()["a"]["chain"] == "old"


@NAMES
def test_routes_take_either_name(renamed, name):
    renamed.deliver("b")
    renamed.run()
    with closing(renamed.web()) as web:
        assert web.get(f"/chains/{name}").json()["content"]["label"] == "new"
        stored = {"sessionOwner": name, "requestStates": {"values": ["SUCCESS"]}}
        for page in (
            web.post("/aips", json={"sessionOwner": name}),
            web.post("/requests", json=stored),
            web.get("/products", params={"chain": name}),
        ):
            assert page.json()["metadata"]["totalElements"] == 2, page.url
        assert web.get(f"/stac/collections/{name}").json()["id"] == "new"
        assert len(web.get(f"/stac/collections/{name}/items").json()["features"]) == 2
        assert len(web.get("/stac/search", params={"collections": name}).json()["features"]) == 2


def test_a_service_hands_over_when_it_reloads(home):
    call_it(home, "old")
    home.deliver("a")
    home.run()
    service = home.serve()
    call_it(home, "new", formerly="old")
    wait_for(lambda: "a" in home.products("--chain", "new"))
    assert service.status is None


def test_a_recipient_of_the_old_name_goes_on_hearing(renamed, hook):
    call_it(renamed, "new", {"notify": [hook.entry | {"chains": ["old"]}]}, formerly="old")
    renamed.deliver("b")
    renamed.run()
    assert [it["providerId"] for it in hook.of("product.archived")] == ["b"]


@pytest.mark.parametrize("loses_the_database", [False, True])
def test_a_chain_that_is_renamed_and_moved_carries_on(site, loses_the_database):
    site.configure(WITH_NOTES, post_process="delete", versioning="REPLACE")
    site.deliver("a.dat", "data")
    site.run()
    kinds = {key: it | {"paths": "elsewhere"} for key, it in WITH_NOTES["files"].items()}
    chain = WITH_NOTES | {"files": kinds, "settle": 0, "post_process": "delete"}
    site.write("elsewhere/a.txt", "notes")
    site.configure(site={"chains": {"new": chain}})
    assert "formerly: inbox" in site.run(status=1)["failures"][0]["error"]
    site.configure(site={"chains": {"new": chain | {"formerly": "inbox"}}})
    if loses_the_database and not site.settings:
        shutil.rmtree(site / ".dataprovider")
        site.cli("rebuild")
    site.run()
    assert site.restored("a") == {"a.dat": b"data", "a.txt": b"notes"}
    assert [(it["chain"], it["failed"]) for it in site.json("status")] == [("new", 0)]
    assert site.versions("--chain", "new") == [("a", 1), ("a", 2)]


def test_a_former_name_must_be_free(home):
    home.configure(site={"chains": {"a": ONE_KIND, "b": ONE_KIND | {"formerly": "a"}}})
    assert '"a" is in use' in home.cli("check", status=2).err


def test_a_renamed_chain_stays_paused(home):
    home.cli("pause", "inbox")
    home.configure(
        site={"chains": {"new": {"files": {"data": {"paths": "incoming"}}, "formerly": "inbox"}}}
    )
    assert home.json("status", "new")[0]["paused"]
