"""Deleting a version that has the only copy of a file which the next one shares."""

import json
import os
from functools import partial
from pathlib import Path

import pytest

from dataprovider.ingest import deposit
from dataprovider.service import tasks
from tests.support import faults
from tests.support.home import GATE, THREE_KINDS
from tests.support.sips import collection, content, sip, submit

pytestmark = pytest.mark.slow


def fatal_step(*_):
    faults.die()


def die_in(step):
    faults.inject(tasks, step, fatal_step)


def archive_then_deliver_the_data_again(home, keep="0s", post_process="delete", **chain):
    home.configure(THREE_KINDS, site={"keep_deleted": keep}, post_process=post_process, **chain)
    home.deliver("p.dat", "first")
    home.deliver("p.hdr", "the header")
    home.run()
    home.deliver("p.dat", "the second")


def assert_refused(home, name="p", needed="p.hdr"):
    refusal = home.cli("delete", name, "--yes", status=3).err
    assert "Nothing was deleted" in refusal
    assert needed in refusal
    assert home.versions() == [(name, 1)]


@pytest.mark.parametrize("keep", ["0s", "1h"])
@pytest.mark.parametrize("step", ["_generate", "_answer", "_store"])
def test_it_waits_for_a_delivery_that_a_killed_run_left(home, step, keep):
    home.plugin(GATE)
    archive_then_deliver_the_data_again(home, keep, sip="gate")
    home.cli("run", prepare=partial(die_in, step), status=-9)
    assert_refused(home)
    home.run()
    home.cli("delete", home.aips()[0]["id"], "--yes", "--purge")
    assert home.restored("p") == {"p.dat": b"the second", "p.hdr": b"the header"}


def test_it_waits_for_a_decision(home):
    archive_then_deliver_the_data_again(home, versioning="MANUAL")
    home.run()
    assert_refused(home)
    (request,) = home.json("requests", "--state", "WAITING_VERSIONING_MODE")
    home.cli("decide", request["requestId"], "IGNORE")
    home.cli("delete", "p", "--yes")


def test_it_waits_for_a_failed_delivery_to_be_dismissed(home):
    home.plugin(GATE)
    archive_then_deliver_the_data_again(home, sip="gate")
    home.write("broken", "p")
    home.run(status=1)
    assert_refused(home)
    home.cli("dismiss", "p", "--reason", "not wanted")
    home.cli("delete", "p", "--yes")


def test_it_waits_for_a_folder_that_has_grown_since_it_was_cleared(home):
    kinds = {"files": {"data": {"paths": ["incoming"], "folders": "*"}}}
    home.configure(kinds, post_process="delete")
    home.deliver("p/first")
    home.run()
    home.deliver("p/second")
    home.cli("run", prepare=partial(die_in, "_answer"), status=-9)
    assert_refused(home, needed="first")


@pytest.mark.parametrize("step", ["_generate", "_store"])
@pytest.mark.parametrize("other", ["", "THE HEADER"])
def test_it_waits_if_the_source_has_other_bytes_now(home, step, other):
    home.plugin(GATE)
    archive_then_deliver_the_data_again(home, post_process=[], sip="gate")
    home.cli("run", prepare=partial(die_in, step), status=-9)
    header = home / "incoming/p.hdr"
    before = header.stat()
    header.write_text(other)
    os.utime(header, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_refused(home)
    header.unlink()
    home.run()
    assert home.restored("p") == {"p.dat": b"the second", "p.hdr": b"the header"}


@pytest.mark.parametrize("spoil", [Path.unlink, partial(Path.write_text, data="other bytes")])
def test_it_waits_for_the_request_of_a_client(home, spoil):
    header = content(home.write("p.hdr"))
    submit(home, sip("p", header, home.write("p.dat", "first")))
    spoil(home / "p.hdr")
    home.write("next.json", json.dumps(collection(sip("p", header, home.write("p.dat", "next")))))
    home.cli("submit", "next.json", prepare=partial(die_in, "_store"), status=-9)
    assert_refused(home)


@pytest.mark.parametrize("checksum", ["MD5", "SHA-256"])
def test_it_does_not_wait_if_the_sources_are_still_there(home, checksum):
    archive_then_deliver_the_data_again(home, post_process=[], checksum=checksum)
    home.cli("run", prepare=partial(die_in, "_store"), status=-9)
    home.cli("delete", "p", "--yes")
    assert home.restored("p") == {"p.dat": b"the second", "p.hdr": b"the header"}


@pytest.mark.parametrize("post_process", ["delete", []])
def test_a_file_of_a_deleted_version_is_not_called_never_archived(home, post_process):
    archive_then_deliver_the_data_again(home, "1h", post_process)
    (home / "incoming/p.hdr").unlink(missing_ok=True)
    home.cli("delete", "p", "--yes")
    report = home.run()
    assert (report["neverArchived"], report["incomplete"]) == (0, 1)
    assert "before it was archived" not in home.cli("explain", "p").out
    assert "its version was deleted" in home.cli("explain", "incoming/p.hdr").out


def test_a_file_that_comes_and_goes_after_a_deletion_is_called_never_archived(home):
    archive_then_deliver_the_data_again(home)
    home.cli("delete", "p", "--yes")
    home.run()
    home.deliver("p.dat", "and the third")
    assert home.run()["neverArchived"] == 1


def die_while_storing():
    faults.inject(deposit.Deposit, "_flush", fatal_step)


def test_a_half_stored_version_is_finished_before_an_undeletion_and_a_purge_is_final(home):
    archive_then_deliver_the_data_again(home, "1h", post_process=[])
    assert "cannot be undeleted" not in home.cli("delete", "p", "--yes").out
    home.cli("run", prepare=die_while_storing, status=-9)
    assert "This command finishes them" in home.cli("undelete", "p").err
    first, _ = home.aips()
    assert "That cannot be undeleted." in home.cli("delete", first["id"], "--yes", "--purge").out
    assert home.restored("p") == {"p.dat": b"the second", "p.hdr": b"the header"}
