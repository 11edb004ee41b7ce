import getpass
import socket

import pytest

from tests.support import people
from tests.support.commands import wait_for
from tests.support.people import client, logged, signed_in
from tests.support.sips import collection, sip

ME = f"{getpass.getuser()}@{socket.gethostname()}"


def entries(home, *filters):
    keys = "actor", "action", "target", "count", "reason"
    return [tuple(entry[key] for key in keys) for entry in home.json("activity", *filters)]


def test_each_command_that_acts_leaves_an_entry_and_no_other_does(home):
    home.deliver_many(2)
    home.run("--session", "S")
    for command in ("status", "aips", "check"):
        home.cli(command)
    home.cli("delete", "00000.dat", "--dry-run")
    home.cli("pause", "inbox", "--reason", "The disk is full")
    home.cli("pause", "no-such-chain", status=2)
    home.cli("delete", "00000.dat", "--yes", "--reason", "Junk")
    home.cli("verify")
    home.configure(site={"keep_deleted": "1d"}, active=False)
    home.cli("since", "inbox", "--set", "2026-01-01")
    assert entries(home) == [
        (ME, "run", "inbox, session S", 2, None),
        (ME, "pause", "inbox", None, "The disk is full"),
        (ME, "delete", "00000.dat", 1, "Junk"),
        (ME, "verify", "everything", 1, None),
        (ME, "configure", "chains.yaml: chains.inbox changed, keep_deleted added", 2, None),
        (ME, "since", "inbox, to 2026-01-01T00:00:00Z", None, None),
    ]
    assert home.json("activity", "--action", "verify")[0]["outcome"] == "all intact"
    assert len(entries(home, "--actor", getpass.getuser(), "--after", "2020-01-01")) == 6
    assert entries(home, "--before", "2020-01-01") == entries(home, "--actor", "%") == []
    assert "Did you mean delete?" in home.cli("activity", "--action", "delet", status=2).err


@pytest.mark.slow
def test_routes_and_buttons_name_the_user_in_the_entry_the_history_and_the_log(site):
    people.use(site)
    people.deliver(site, "incoming", "plain")
    site.cli("run", "inbox")
    web = site.web()
    night, keeper = signed_in(web, "night-shift"), client(web, "keeper")
    assert night.post("/ui/chains/inbox/pause").status_code == 303
    assert keeper.post("/chains/inbox/resume", params={"reason": "Mended"}).is_success
    body = collection(sip("posted", site.deliver("posted")))
    assert night.post("/sips", json=body).json()["granted"]
    chosen = {"providerIds": {"values": ["plain"]}, "reason": "Wrong gain"}
    chosen["deletionMode"] = "BY_STATE"
    assert night.post("/aips/delete", json=chosen).status_code == 403
    assert keeper.post("/aips/delete", json=chosen).json()["aips"] == 1

    found = [(actor, action, count) for actor, action, _, count, _ in entries(site)]
    assert found[1:] == [
        ("night-shift", "pause", None),
        ("keeper", "resume", None),
        ("night-shift", "submit", 1),
        ("keeper", "delete", 1),
    ]
    assert site.json("history", "plain")[-1]["actor"] == "keeper"
    (deletion,) = wait_for(lambda: logged(site, "activity.delete"))
    assert (deletion["actor"], deletion["reason"]) == ("keeper", "Wrong gain")
    assert [entry["actor"] for entry in logged(site, "activity.run")] == [ME]
