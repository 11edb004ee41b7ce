"""A variable that holds one chain's secret stops only what needs that chain."""

import socket
from contextlib import closing

import pytest

from tests.support.home import ONE_KIND

pytestmark = pytest.mark.slow

UNSET = "the variable NO_SUCH_SECRET is not set"


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield server


@pytest.fixture(params=["password", "url", "plugin"])
def lacking(request, home, listener):
    address = f"127.0.0.1:{listener.getsockname()[1]}/out"
    path = {
        "password": {"path": f"ftp://u@{address}", "password": "${NO_SUCH_SECRET}"},
        "url": f"ftp://u:${{NO_SUCH_SECRET}}@{address}",
        "plugin": "elsewhere",
    }[request.param]
    far = {"files": {"data": {"paths": [path]}}}
    if request.param == "plugin":
        far["post_process"] = {"plugin": "command", "command": "tell --token ${NO_SUCH_SECRET}"}
    home.configure(site={"chains": {"far": far, "near": ONE_KIND | {"settle": 0}}})
    home.deliver("a")
    return home


def test_commands_that_do_not_need_the_secret_run(lacking):
    assert lacking.run("near")["ingested"] == 1
    for command in (
        "aips",
        "get a --to out",
        "status",
        "products",
        "verify",
        "explain a",
        "rebuild",
    ):
        lacking.cli(*command.split())
    with closing(lacking.web("web", "ingest")) as web:
        assert web.post("/aips").json()["metadata"]["totalElements"] == 1
    lacking.cli("delete", "a", "--yes")


def test_those_that_need_it_name_it_and_try_no_login(lacking, listener):
    for command in ("check", "run far", "serve --port 0", "run"):
        said = lacking.cli(*command.split(), status=2).err
        assert UNSET in said
        assert "chains.yaml:" in said
    assert lacking.versions() == [("a", 1)]
    lacking.start("run", "--dry-run").wait()
    lacking.start("files", "--left-out").wait()
    with pytest.raises(BlockingIOError):
        listener.accept()


@pytest.mark.parametrize(
    "chain",
    [
        {"files": {"data": {"paths": ["${NO_SUCH_SECRET}/in"]}}},
        {"files": {"data": {"paths": ["ftp://u@host/${NO_SUCH_SECRET}"]}}},
        ONE_KIND | {"post_process": {"plugin": "move", "to": "${NO_SUCH_SECRET}/done"}},
    ],
)
def test_a_variable_in_a_place_stops_all_work_since_other_chains_must_know_that_place(home, chain):
    home.configure(site={"chains": {"far": chain, "near": ONE_KIND}})
    assert UNSET in home.cli("run", "near", status=2).err
