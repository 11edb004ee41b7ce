"""The sender learns what was archived, and what was rejected and why."""

import hashlib
import json

import pytest

from tests.support import faults
from tests.support.commands import wait_for
from tests.support.senders import configure, run


def md5(content):
    return hashlib.md5(content).hexdigest()


def described(path, content):
    return {"path": path, "size": len(content), "algorithm": "MD5", "checksum": md5(content)}


def receipts(home, folder="receipts"):
    found = (home / folder).rglob("*.receipt.json")
    return {str(it.relative_to(home / folder))[:-13]: json.loads(it.read_text()) for it in found}


@pytest.mark.slow
def test_a_rejection_and_then_the_archive_are_told_on_any_source(home, writable_sender):
    def told():
        own = {k: v for k, v in sender.contents().items() if k.startswith("receipts/")}
        return {name[9:-13]: json.loads(content) for name, content in own.items()}

    sender, product = writable_sender, {"plugin": "filename", "remove_extension": True}
    settings = {"validate": "checksum_file", "product": product, "post_process": "delete"}
    configure(home, sender, receipts=f"{sender.root}/receipts", **settings)
    sender.put("sub/a.dat", b"bad")
    sender.put("sub/a.dat.md5", md5(b"good").encode())
    run(home, status=1)
    rejected = told()["sub/a.dat"]
    assert (rejected["status"], rejected["files"]) == ("REJECTED", [described("sub/a.dat", b"bad")])
    assert f"but a.dat.md5 says {md5(b'good')}" in rejected["reason"]

    sender.put("sub/a.dat", b"good", mtime=1_700_000_999)
    assert run(home)["ingested"] == 1
    (aip,), archived = home.aips(), told()["a"]
    assert archived == {
        "status": "ARCHIVED",
        "product": "a",
        "urn": aip["id"],
        "time": archived["time"],
        "files": [described("sub/a.dat", b"good")],
    }
    assert told() == {"a": archived, "sub/a.dat": archived}
    report = run(home)
    assert (report["seen"], report["leftOut"], told()["a"]) == (0, 0, archived)


def test_a_folders_receipt_lists_its_files_and_no_scan_takes_it(site):
    files = {"data": {"paths": ["incoming"], "folders": "*"}}
    site.configure({"files": files}, manifest="checksums", receipts="incoming/receipts")
    site.deliver("x/a", "wrong")
    site.deliver("x/MD5SUMS", listed := f"{md5(b'right')}  a\n")
    site.run(status=1)
    assert "a has the MD5" in receipts(site, "incoming/receipts")["x"]["reason"]
    site.deliver("x/a", "right")
    site.run()
    told = receipts(site, "incoming/receipts")["x"]
    assert told["files"] == [described("x/MD5SUMS", listed.encode()), described("x/a", b"right")]
    assert (site.run()["seen"], site.versions()) == (1, [("x", 1)])


def test_only_our_own_receipts_are_passed_over(home):
    home.configure(receipts="incoming/told")
    home.deliver("theirs.receipt.json")
    home.deliver("told/delivery")
    home.run()
    assert home.run()["seen"] == 2
    assert "it is a receipt" in home.cli("explain", "incoming/told/told/delivery.receipt.json").out


def test_the_same_bytes_again_bring_the_receipt_back(home):
    home.configure(receipts="receipts")
    for mtime in (1_700_000_000, 1_700_000_100):
        home.deliver("a", "same", mtime)
        home.run()
        assert receipts(home)["a"]["urn"].endswith(":V1")
        (home / "receipts/a.receipt.json").unlink()


def test_a_products_name_cannot_lead_out_of_the_folder(home):
    home.configure(receipts="receipts", product={"plugin": "filename", "prefix": "../../"})
    home.deliver("a" * 250)
    home.run()
    assert [it["product"] for it in receipts(home).values()] == ["../../" + "a" * 250]


def die_before_the_receipts():
    from dataprovider.service import health

    faults.inject(health, "send_what_can_be_sent", lambda *_: faults.die())


def test_a_receipt_outlasts_a_crash_a_closed_folder_and_a_rename(home):
    home.configure(receipts="receipts")
    home.deliver("a")
    home.cli("run", prepare=die_before_the_receipts, status=-9)
    home.write("receipts", "a file is in the way")
    assert "Not sent yet: 1 notice for the receipts of inbox" in home.cli("run").err
    assert "Receipts cannot be written" in home.cli("check", status=1).out
    (home / "receipts").unlink()
    chain = {"files": {"data": {"paths": ["incoming"]}}, "receipts": "receipts", "settle": 0}
    home.configure(site={"chains": {"new": chain | {"formerly": "inbox"}}})
    home.run()
    assert receipts(home)["a"]["status"] == "ARCHIVED"


@pytest.mark.slow
def test_the_service_writes_receipts(home):
    home.configure(receipts="receipts", watch=True, versioning="IGNORE")
    home.deliver("a", "one")
    home.serve()
    wait_for(lambda: receipts(home).get("a", {}).get("status") == "ARCHIVED")
    home.deliver("a", "other")
    wait_for(lambda: "takes no new versions" in receipts(home)["a"].get("reason", ""))


def test_receipts_may_not_go_into_a_storage(home):
    home.configure(receipts="archive/receipts")
    assert "only dataprovider's own files" in " ".join(home.cli("check", status=2).err.split())


def test_a_receipt_says_archived_again_when_the_file_too_many_has_gone(home):
    files = {it: {"paths": ["incoming"], "glob": f"*.{it}"} for it in ("nc", "xml")}
    by_stem = {"plugin": "filename", "remove_extension": True}
    home.configure({"files": files}, product=by_stem, receipts="receipts")
    for name in ("e.nc", "e.xml"):
        home.deliver(name)
    home.run()
    surplus = home.deliver("sub/e.nc")
    home.run(status=1)
    assert receipts(home)["e"]["status"] == "REJECTED"
    surplus.unlink()
    home.run()
    assert receipts(home)["e"]["status"] == "ARCHIVED"


def test_a_senders_file_is_not_overwritten_by_a_receipt(home):
    home.configure(receipts="incoming")
    theirs = home.deliver("shop.receipt.json", "data")
    home.deliver("shop")
    assert "no receipt is in the way" in " ".join(home.cli("run").err.split())
    assert theirs.read_text() == "data"
