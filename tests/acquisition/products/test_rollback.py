"""When a version is deleted or undeleted, the product is the one that is then the latest."""

import os
import shutil
from contextlib import closing
from functools import partial

import pytest

from dataprovider.ingest import retries
from dataprovider.service import tasks
from dataprovider.waiting import Backoff
from tests.support import faults, senders
from tests.support.days import DATED
from tests.support.home import GATE, ONE_KIND, THREE_KINDS, WITH_NOTES
from tests.support.records import lose_the_database
from tests.support.sips import described
from tests.support.trees import FOLDERS

pytestmark = pytest.mark.slow

KEEPING = {"keep_deleted": "1d"}
MANY_FILES = {
    "files": {"data": {"paths": ["incoming"], "count": {"min": 1}}},
    "product": {"plugin": "filename", "max_length": 1},
}
FROM_THE_CONTENT = """
    from dataprovider import Plugin, hookimpl

    class Quoted(Plugin, name="quoted"):
        @hookimpl
        def generate_sip(self, product, sip):
            sip.describe(text=product.files[0].path.read_text())
            return sip
"""


def good_then_bad(home, name="a"):
    for content in ("good", "wrong"):
        home.deliver(name, content)
        home.run()


def version_of(home, name="a"):
    product = home.products()[name]
    return product["sipState"], product["sipId"].rpartition(":")[2]


def nothing(home):
    pass


def rebuild(home):
    home.cli("rebuild")


then = pytest.mark.parametrize("then", [nothing, rebuild, lose_the_database])


@then
@pytest.mark.parametrize("post_process", [[], "delete"])
def test_the_live_version_is_listed_and_redescribed_from_its_own_bytes(home, post_process, then):
    home.plugin(FROM_THE_CONTENT)
    home.configure(post_process=post_process)
    good_then_bad(home)
    home.cli("delete", "a", "--yes")
    then(home)
    assert version_of(home) == ("INGESTED", "V1")
    home.configure(post_process=post_process, sip="quoted")
    home.cli("redescribe", "inbox")
    assert [described(aip) for aip in home.json("aips")] == [{"text": "good"}]
    assert (home.restored("a"), version_of(home)) == ({"a": b"good"}, ("INGESTED", "V3"))
    then(home)
    home.run()
    assert home.versions() == [("a", 1), ("a", 3)]


@then
def test_the_wrong_file_stays_out_until_it_is_delivered_again(home, then):
    good_then_bad(home)
    home.cli("delete", "a", "--yes")
    then(home)
    home.run()
    os.chmod(home / "incoming/a", 0o600)
    home.run()
    home.cli("restart-errors")
    assert home.versions() == [("a", 1)]
    (explained,) = home.json("explain", "incoming/a")
    assert (explained["state"], explained["next"]) == ("WITHDRAWN", "A new delivery revives it.")

    home.deliver("a", "wrong")
    assert home.run()["neverArchived"] == 0
    assert (home.versions(), home.restored("a")) == ([("a", 1), ("a", 3)], {"a": b"wrong"})
    assert home.json("files", "--state", "WITHDRAWN") == []


def test_other_bytes_with_the_same_size_and_time_are_a_new_delivery(home):
    for content in ("good", "wrong"):
        home.deliver("a", content, mtime=1_700_000_000)
        home.run()
    home.cli("delete", "a", "--yes")
    home.deliver("a", "right", mtime=1_700_000_000)
    home.run()
    assert home.restored("a") == {"a": b"right"}


def test_putting_the_good_file_back_makes_no_version(home):
    good_then_bad(home)
    home.cli("delete", "a", "--yes")
    home.deliver("a", "good")
    home.run()
    assert (home.versions(), home.json("files", "--state", "WITHDRAWN")) == ([("a", 1)], [])


def test_the_product_follows_each_deletion_and_undeletion(site):
    site.configure(site=KEEPING)
    for content in ("first", "second", "third"):
        site.deliver("a", content)
        site.run()
    urns = [aip["id"] for aip in site.aips()]
    for command, number, expected in [
        ("delete", 3, ("INGESTED", "V2")),
        ("delete", 2, ("INGESTED", "V1")),
        ("delete", 1, ("DELETED", "V1")),
        ("undelete", 2, ("INGESTED", "V2")),
        ("undelete", 1, ("INGESTED", "V2")),
        ("undelete", 3, ("INGESTED", "V3")),
    ]:
        site.cli(command, urns[number - 1], *["--yes"] * (command == "delete"))
        assert (site.run()["scanned"], version_of(site)) == (0, expected), (command, number)


@then
def test_a_partial_delivery_is_added_to_the_undeleted_folder(home, then):
    home.configure(FOLDERS, site=KEEPING, versioning="REPLACE", post_process="delete")
    home.deliver("x.zarr/a", "good")
    home.deliver("x.zarr/b", "b")
    home.run()
    (first,) = home.aips()
    home.deliver("x.zarr/a", "wrong")
    home.run()
    home.cli("delete", "x.zarr", "--yes")
    home.cli("undelete", first["id"])
    then(home)
    home.deliver("x.zarr/c", "c")
    home.run()
    assert home.restored("x.zarr") == {"a": b"good", "b": b"b", "c": b"c"}
    assert home.versions() == [("x.zarr", 3)]


def test_a_rolled_back_folder_that_still_lies_there_stays_out(home):
    home.configure(FOLDERS)
    good_then_bad(home, "x.zarr/a")
    home.cli("delete", "x.zarr", "--yes")
    os.chmod(home / "incoming/x.zarr/a", 0o600)
    home.run()
    lose_the_database(home)
    home.run()
    assert (home.versions(), version_of(home, "x.zarr")) == ([("x.zarr", 1)], ("INGESTED", "V1"))


def move_the_site(home, to):
    """Moves the site as `rsync -a` would: the files keep only their modification times."""
    old = home.folder
    home.folder = shutil.copytree(old, to)
    shutil.rmtree(old)


@then
@pytest.mark.parametrize(("base", "name"), [(ONE_KIND, "a"), (FOLDERS, "x.zarr/a")])
def test_the_wrong_file_stays_out_when_the_site_moves(home, tmp_path_factory, base, name, then):
    product = name.partition("/")[0]
    home.configure(base, site=KEEPING)
    good_then_bad(home, name)
    (wrong,) = home.json("aips")
    home.cli("delete", product, "--yes")
    move_the_site(home, tmp_path_factory.mktemp("disk") / "site")
    then(home)
    home.run()
    assert home.versions() == [(product, 1)]
    assert home.json("explain", f"incoming/{product}")[0]["state"] == "WITHDRAWN"

    home.cli("undelete", wrong["id"])
    home.run()
    assert home.versions() == [(product, 1), (product, 2)]


def test_a_second_wrong_file_stays_out_when_the_site_moves_back(home, tmp_path_factory):
    first_place = home.folder
    good_then_bad(home)
    home.cli("delete", "a", "--yes")
    move_the_site(home, tmp_path_factory.mktemp("disk") / "site")
    home.deliver("a", "worse")
    home.run()
    home.cli("delete", "a", "--yes")
    move_the_site(home, first_place)
    lose_the_database(home)
    for mode in (0o600, 0o640):
        os.chmod(home / "incoming/a", mode)
        home.run()
    assert home.versions() == [("a", 1)]


def test_only_the_wrong_file_stays_out_when_its_scan_path_is_copied(site):
    for content in ("good", "wrong"):
        for name in "ab":
            site.deliver(name, content, mtime=1_700_000_000)
        site.run()
    site.cli("delete", "a", "b", "--yes")
    site.deliver("b", "right", mtime=1_700_000_000)
    shutil.copytree(site / "incoming", site / "larger")
    site.configure(files={"data": {"paths": ["larger"]}})
    site.run()
    assert (site.restored("a"), site.restored("b")) == ({"a": b"good"}, {"b": b"right"})


@pytest.mark.parametrize("post_process", [[], "delete"])
def test_a_new_header_joins_the_data_of_the_live_version(home, post_process):
    home.configure(THREE_KINDS, post_process=post_process)
    home.deliver("a.hdr", "header")
    good_then_bad(home, "a.dat")
    home.cli("delete", "a", "--yes")
    home.deliver("a.hdr", "new header")
    home.run()
    assert home.restored("a") == {"a.dat": b"good", "a.hdr": b"new header"}


def test_a_dismissed_delivery_does_not_keep_the_files_of_the_deleted_version(home):
    home.plugin(GATE)
    home.configure(MANY_FILES, sip="gate", post_process="delete")
    good_then_bad(home, "a1")
    broken = home.write("broken", "a")
    home.deliver("a2", "two")
    home.run(status=1)
    home.cli("dismiss", "a", "--reason", "the campaign is bad")
    home.cli("delete", "a", "--yes")
    assert version_of(home) == ("DISMISSED", "V1")
    broken.unlink()
    home.deliver("a3", "three")
    home.run()
    assert home.restored("a") == {"a1": b"good", "a2": b"two", "a3": b"three"}


def die_before_hearing():
    faults.inject(tasks, "_hear", lambda *_: faults.die())


def test_a_rollback_that_was_killed_is_finished_before_the_next_scan(home):
    home.configure(MANY_FILES, post_process="delete")
    good_then_bad(home, "a1")
    home.cli("delete", "a", "--yes", prepare=die_before_hearing, status=-9)
    home.deliver("a2", "two")
    home.run()
    assert home.restored("a") == {"a1": b"good", "a2": b"two"}


def test_a_chain_follows_older_content_that_an_operator_puts_on_top(home):
    home.configure(versioning="MANUAL")
    for hours, content in enumerate(("first", "second", "third")):
        home.deliver("a", content)
        home.run(prepare=partial(faults.shift_clock, 7200 * hours))
    second, third = home.json("requests", "--state", "WAITING_VERSIONING_MODE")
    home.cli("decide", third["requestId"], "INC_VERSION")
    home.deliver("a", "second")  # The request reads its file only now.
    home.cli("decide", second["requestId"], "INC_VERSION", "--allow-older")
    assert version_of(home) == ("INGESTED", "V3")
    home.run()
    assert (len(home.versions()), home.restored("a")) == (3, {"a": b"second"})


DATED_BY_CONTENT = DATED.replace("product.name[:10]", "product.files[0].path.read_text()")


@pytest.mark.parametrize("versioning", ["INC_VERSION", "REPLACE"])
def test_gaps_follow_the_live_version(home, versioning):
    def gaps():
        return [gap["start"][:10] for gap in home.json("gaps")]

    home.plugin(DATED_BY_CONTENT)
    expect = {"every": "1d", "since": "2024-03-01", "until": "2024-03-03"}
    home.configure(site=KEEPING, sip="dated", expect=expect, versioning=versioning)
    home.deliver("b", "2024-03-02")
    home.deliver("a", "2024-03-01")
    home.run()
    (first,) = home.aips("--provider-id", "a")
    home.deliver("a", "2024-03-03")
    home.run()
    assert gaps() == []
    home.cli("delete", "a", "--yes")
    if versioning == "REPLACE":
        assert gaps() == ["2024-03-01", "2024-03-03"]
        home.cli("undelete", first["id"])
    assert gaps() == ["2024-03-03"]
    home.cli("delete", "a", "--yes")
    assert gaps() == ["2024-03-01", "2024-03-03"]


def test_a_rolled_back_file_on_a_server_is_not_taken_again(home, tmp_path):
    with closing(senders.Ftp(tmp_path / "server")) as server:
        home.configure({"files": {"data": {"paths": [server.scan_path]}}})
        for mtime, content in ((1_700_000_000, b"good"), (1_700_001_000, b"wrong")):
            server.put("a", content, mtime)
            home.run()
        home.cli("delete", "a", "--yes")
        home.run()
        lose_the_database(home)
        home.run()
        assert (home.versions(), version_of(home)) == ([("a", 1)], ("INGESTED", "V1"))


def test_replace_keeps_a_version_that_older_content_has_left_aside(home):
    home.configure(WITH_NOTES, versioning="REPLACE", replace_errors=False, post_process="delete")
    home.deliver("a.dat", "first")
    home.run()
    (home / "archive").rename(home / "away")
    home.deliver("a.dat", "second")
    home.run(status=1, prepare=never_retry)
    (home / "away").rename(home / "archive")
    home.deliver("a.txt", "precious")
    home.run()
    (failed,) = home.json("requests", "--state", "ERROR")
    home.cli("retry", failed["requestId"])
    home.deliver("a.dat", "fourth")
    home.run()
    assert [home.restored(aip["id"]) for aip in home.aips()] == [
        {"a.dat": b"second", "a.txt": b"precious"},
        {"a.dat": b"fourth"},
    ]


def never_retry():
    faults.inject(retries, "BACKOFF", Backoff(first=3600, longest=3600))


def test_replace_keeps_an_undeleted_version_with_a_file_that_has_no_successor(home):
    home.configure(WITH_NOTES, site=KEEPING, post_process="delete")
    for name in ("a.dat", "a.txt"):
        home.deliver(name, "first")
        home.run()
    (with_notes,) = home.json("aips")
    home.cli("delete", "a", "--yes")
    home.deliver("a.dat", "third")
    home.run()
    home.cli("undelete", with_notes["id"])
    home.configure(WITH_NOTES, site=KEEPING, post_process="delete", versioning="REPLACE")
    home.deliver("a.dat", "fourth")
    home.run()
    assert home.versions() == [("a", 2), ("a", 4)]


def test_explain_does_not_judge_the_live_version_by_the_sip_of_the_deleted_one(home):
    good_then_bad(home)
    home.cli("delete", "a", "--yes")
    assert home.json("explain", "a")[0]["why"].endswith(":V1.")
