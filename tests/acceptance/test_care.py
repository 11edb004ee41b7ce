"""An archive that looks after itself: audits, histories, replicas, and deletions that can be undone."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from functools import partial
from html import unescape
from pathlib import Path

import pytest

from dataprovider.archive.care.verify import Verification
from dataprovider.commands import verify
from dataprovider.service import tasks
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import WITH_NOTES

pytestmark = pytest.mark.slow

TWO = {"A": {"path": "a"}, "B": {"path": "b"}}


def use(home, storages=TWO, chain_has=None, base=None, audit=None, keep=0, **chain):
    storages = {name: it | ({"audit": audit} if audit else {}) for name, it in storages.items()}
    site = {"storages": storages, "keep_deleted": keep}
    home.configure(
        *[base] if base else [], site=site, storages=chain_has or list(storages), **chain
    )


def copy_of(home, storage, name):
    (path,) = (it for it in home.stored(storage) if it.name == name)
    return path


def record_of(home, storage, name):
    (path,) = (
        it for it in home.stored(storage) if f'"providerId":"{name}"'.encode() in it.read_bytes()
    )
    return path


def events(home, name):
    """But for the last good checks."""
    return [it for it in home.json("history", name) if it["actor"] != "dataprovider"]


def story(home, name):
    return [(it["event"], it["outcome"]) for it in events(home, name)]


def lose_the_database(home, *options):
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild", *options)


HARMS = {
    "altered": lambda path: path.write_bytes(path.read_bytes()[:-2] + b"!!"),
    "truncated": lambda path: os.truncate(path, 3),
    "removed": os.unlink,
}
MENDED = [("ingestion", "success"), ("fixity check", "failure"), ("recovery", "success")]


def test_a_service_finds_and_repairs_every_kind_of_damage_unasked(site):
    use(site, audit={"every": "2s", "rate": "5MB", "repair": True}, post_process="delete")
    names = [f"{part}-{harm}" for part in ("file", "record") for harm in HARMS]
    for name in (*names, "sound"):
        site.deliver(name)
    site.run()
    before = {it: it.read_bytes() for storage in "ab" for it in site.stored(storage)}
    paths = [
        (copy_of if name.startswith("file") else record_of)(site, "ab"[number % 2], name)
        for number, name in enumerate(names)
    ]
    service = site.serve()
    for name, path in zip(names, paths, strict=True):
        HARMS[name.partition("-")[2]](path)
    wait_for(lambda: service.out.count("storage.repaired") == 6)
    assert {it: it.read_bytes() for it in before} == before
    for name in names:
        assert story(site, name)[:3] == MENDED
    assert events(site, "file-altered")[1]["actor"].startswith("audit on ")
    assert [it["event"] for it in site.json("history", "sound")] == [
        "ingestion",
        *["fixity check"] * 2,
    ]
    (status,) = site.json("status")
    assert [(it["damaged"], it["checkedInPeriod"]) for it in status["storages"]] == [(0, 7)] * 2


def archive_in(site, **storages_by_product):
    for name, storages in storages_by_product.items():
        site.configure(site={"storages": {"A": "a", "B": "b"}}, storages=storages)
        site.deliver(name)
        site.run()


def hold_before_the_listing():
    listed = Verification._list

    def held(self, name, keys):
        Path("listing").touch()
        wait_for(Path("go on").exists)
        return listed(self, name, keys)

    faults.inject(Verification, "_list", held)
    faults.inject(
        verify,
        "inspect_all",
        lambda site, stop, batches, brief: (
            verify._inspect(ids, brief, site, stop) for ids in batches
        ),
    )


def test_what_is_stored_or_replicated_during_verify_is_no_stray(home):
    archive_in(home, old=["A"], both=["A", "B"])
    verify = home.start("verify", prepare=hold_before_the_listing)
    wait_for((home / "listing").exists)
    home.cli("replicate", "--to=B")
    home.deliver("new")
    home.run()
    home.write("go on")
    assert "all intact" in verify.expect(0).out


def test_each_count_of_a_storage_leads_to_its_aips(site):
    archive_in(site, checked=["A"], new=["A", "B"])
    site.cli("verify", "--provider-id=checked")
    with site.web("web") as web:
        links = re.findall(r'<dd><a href="(/ui/archive[^"]*)">(\d+)', web.get("/ui/storages").text)
        listed = [
            (int(count), sorted(re.findall(r'<a id="URN[^>]*>(\w+)', web.get(unescape(to)).text)))
            for to, count in links
        ]
    assert listed == [
        (2, ["checked", "new"]),
        (1, ["new"]),
        (0, []),
        (1, ["new"]),
        (1, ["new"]),
        (0, []),
    ]


def test_damage_shows_everywhere_until_it_is_repaired_and_outlives_the_database(home):
    use(home, post_process="delete")
    home.deliver("large", content := os.urandom(17 * 1024**2))
    home.run()
    HARMS["altered"](copy_of(home, "a", "large"))
    with home.web("web") as web:
        assert web.get("/aips/large/files/large").content == content
        assert 'dataprovider_damaged_aips{chain="inbox"} 1.0' in web.get("/metrics").text
        assert "Has damaged copies" in web.get("/").text
        for page in ("/ui/storages", "/ui/aips/large", "/ui/products/1"):
            assert ">Damaged</span>" in web.get(page).text
        good = (second := copy_of(home, "b", "large")).rename(home / "good")
        refusal = web.get("/aips/large/files/large")
        assert refusal.status_code == 503
        assert "In A, its MD5 is" in refusal.text
        assert "is not in B" in refusal.text
    home.close()
    good.rename(second)
    home.cli("verify", status=1)
    told = events(home, "large")
    assert [it["outcome"] for it in told] == ["success", "failure", "failure", "success"]

    lose_the_database(home)
    assert home.json("history", "large") == told
    assert "Damaged   1 AIP" in home.cli("status").out
    home.cli("verify", "--repair")
    assert "amaged" not in home.cli("status").out
    assert ("recovery", "success") in story(home, "large")


def test_an_audit_keeps_to_its_rate_goes_on_after_a_kill_and_says_when_it_is_behind(home):
    use(home, {"A": TWO["A"]}, audit={"every": "1s", "rate": "100kB"})
    for number in range(4):
        home.deliver(str(number), bytes(100_000))
    home.run()
    assert "a round takes 4s" in home.cli("status").out

    def checked():
        every = (it for name in "0123" for it in home.json("history", name))
        return {it["aip"]: it["time"] for it in every if it["event"] == "fixity check"}

    began, service = time.monotonic(), home.serve()
    wait_for(checked)
    service.kill()
    first = checked()
    assert len(first) <= time.monotonic() - began + 1
    home.serve()
    last = wait_for(lambda: len(found := checked()) == 4 and found)
    assert all(last[urn] >= first[urn] for urn in first)


def test_an_audit_waits_for_the_ingest(home):
    from dataprovider.service import tasks
    from dataprovider.service.site import open_site

    use(home, audit="100ms")
    home.deliver("a")
    home.run()
    with open_site(home / "chains.yaml") as site:
        wait_for(lambda: sum(it.due < time.time() for it in tasks.of_audits(site)) == 2)
        faults.inject(site.ingest, "owners", lambda: ["inbox"])
        assert list(tasks.of_audits(site)) == []


def algorithms(home):
    objects = [it["dataObject"] for it in home.aips()[-1]["properties"]["contentInformations"]]
    return {it["filename"]: it["algorithm"] for it in objects}


def test_a_change_of_checksum_makes_no_version_of_what_is_unchanged(home):
    kinds = WITH_NOTES["files"] | {
        "tree": {"paths": ["incoming"], "folders": "*.SAFE", "mandatory": False}
    }
    home.configure(base := WITH_NOTES | {"files": kinds})
    data, notes, member = (home.deliver(it) for it in ("x/p.dat", "x/p.txt", "x/p.SAFE/m"))
    home.run()
    home.configure(base, checksum="sha256")
    for path in (data, member):
        os.utime(path)
    home.run()
    (home / "incoming/x").rename(home / "incoming/y")
    home.run()
    assert home.versions() == [("p", 1)]

    home.configure(base, checksum="SHA-512", post_process="delete")
    home.deliver(f"y/{notes.name}", "other notes")
    home.deliver("y/p.SAFE/n", "n")
    assert home.run()["ingested"] == 1
    assert algorithms(home) == {"p.dat": "MD5", "m": "MD5", "n": "SHA-512", "p.txt": "SHA-512"}
    assert [it for it in (home / "incoming").rglob("*") if it.is_file()] == []
    lose_the_database(home)
    home.deliver("y/p.txt", "other notes")
    home.run()
    assert len(home.versions()) == 2
    home.cli("verify")

    home.configure(
        checksum="SHA-256", site={"ingest": {"embedded": False}, "broker": "amqp://127.0.0.1"}
    )
    assert "checksum: must be MD5 with another ingest" in home.cli("check", status=2).err


def test_chains_with_different_checksums_share_a_source(home):
    kind = {"files": {"data": {"paths": ["incoming"]}}, "settle": 0}
    other = kind | {"checksum": "SHA-256", "product": {"plugin": "filename", "prefix": "other-"}}
    home.configure(site={"chains": {"inbox": kind | {"post_process": "delete"}, "other": other}})
    path = home.deliver("a")
    home.cli("run")
    assert (path.exists(), len(home.versions())) == (False, 2)


def test_the_ingest_takes_sha3(home):
    path = home.write("a", "abc")
    data = {"regardsDataType": "RAWDATA", "filename": "a", "locations": [{"url": path.as_uri()}]}
    data |= {"algorithm": "SHA3-256", "checksum": hashlib.sha3_256(b"abc").hexdigest()}
    listed = [
        {"dataObject": data, "representationInformation": {"syntax": {"mimeType": "text/plain"}}}
    ]
    sip = {
        "type": "Feature",
        "id": "a",
        "ipType": "DATA",
        "properties": {"contentInformations": listed},
    }
    metadata = {"sessionOwner": "me", "session": "s", "storages": [{"pluginBusinessId": "Local"}]}
    home.write(
        "c.json", json.dumps({"type": "FeatureCollection", "metadata": metadata, "features": [sip]})
    )
    home.cli("submit", "c.json")
    home.cli("verify")
    home.cli("export", "stac", "--to=stac")


def die_in_small_batches(step, log):
    faults.use_batches_of(4)
    faults.die_at(step, log)


def test_an_archive_moves_to_s3_through_two_kills(home, s3, seaweed):
    home.environment |= s3.ENVIRONMENT
    bucket = s3.Bucket(seaweed.endpoint)
    both = {"A": TWO["A"], "S3": {"url": bucket.url, "endpoint": bucket.endpoint}}
    use(home, both, ["A"], WITH_NOTES)
    for number in range(12):
        home.deliver(f"{number}.dat")
    home.run()
    home.deliver("0.txt")
    home.run()
    home.cli("delete", "11", "--yes")
    use(home, both, [{"name": "S3", "store_path": "moved"}], WITH_NOTES)
    assert home.json("status")[0]["lackingCopies"] == {"S3": 12}
    assert "needed by 12 AIPs" in home.cli("retire", "A", status=1).err

    for step in (7, 16):
        home.cli(
            "replicate",
            "--to=S3",
            prepare=partial(die_in_small_batches, step, home / "log"),
            status=-9,
        )
    assert 0 < home.json("status")[0]["lackingCopies"]["S3"] < 12
    home.cli("replicate", "--to=S3")
    assert "Copied 0 AIPs" in home.cli("replicate", "--to=S3").out
    assert "all intact" in home.cli("verify").out
    assert len([key for key in bucket.keys() if "/moved/" in key and "/files-" in key]) == 12  # noqa: SIM118
    versions = home.versions()

    use(home, {"S3": both["S3"]}, base=WITH_NOTES)
    assert "run `dataprovider retire A`" in home.cli("check", status=1).err
    home.cli("retire", "A")
    home.cli("check")
    shutil.rmtree(home / "a")
    lose_the_database(home)
    assert home.versions() == versions
    assert home.restored("0").keys() == {"0.dat", "0.txt"}
    assert [event for event, _ in story(home, "5")] == ["ingestion", "replication", "deaccession"]
    assert home.run()["ingested"] == 0
    home.cli("verify")


def test_a_replica_is_made_from_a_sound_copy_only_and_a_storage_that_left_too_soon_is_reported(
    home,
):
    use(home, chain_has=["A"])
    for name in ("good", "bad"):
        home.deliver(name)
    home.run()
    HARMS["altered"](copy_of(home, "a", "bad"))
    assert "bad has no intact copy" in home.cli("replicate", "--to=B", status=1).out
    assert home.stored_names("b") == ["good"]
    assert "still stores in A" in home.cli("retire", "A", status=2).err
    use(home, {"B": TWO["B"]})
    assert "Only there: 1." in home.cli("status").out
    assert "Only there: 1." in home.cli("check", status=1).err
    home.cli("retire", "A", status=1)


def test_a_revision_that_one_storage_missed_wins_and_is_written_there(home):
    use(home, TWO | {"C": {"path": "c"}}, ["A", "B"])
    home.deliver("p")
    home.run()
    (home / "b").rename(home / "away")
    assert "not written yet" in home.cli("replicate", "--to=C", status=1).err
    (home / "away").rename(home / "b")
    lose_the_database(home)
    assert {json.loads(record_of(home, it, "p").read_text())["revision"] for it in "abc"} == {2}
    assert "all intact" in home.cli("verify").out


def test_a_deletion_can_be_undone_also_after_a_rebuild(site):
    use(site, keep="1h")
    site.deliver("p", "x" * 2048)
    site.run()
    stored = [site.stored(it) for it in "ab"]
    assert "undelete" in site.cli("delete", "p", "--yes").out
    assert (site.versions(), site.states()["p"][1]) == ([], "DELETED")
    assert "Deleted     1 version, 4.0 KiB, kept" in site.cli("status").out
    assert "all intact" in site.cli("verify").out
    if "database" not in site.settings:
        lose_the_database(site)
    site.cli("undelete", "p")
    assert (site.versions(), site.states()["p"][1]) == ([("p", 1)], "INGESTED")
    assert list(site.folder.rglob("*.deleted")) == []
    assert "is not deleted" in site.cli("undelete", "p", status=2).err
    site.cli("delete", "p", "--yes")
    assert [site.stored(it) for it in "ab"] == stored
    site.cli("delete", "p", "--yes", "--purge")
    assert [site.stored(it) for it in "ab"] == [[], []]
    assert "for good" in site.cli("undelete", "p", status=2).err
    assert [event for event, _ in story(site, "p")] == [
        "ingestion",
        "deletion",
        "recovery",
        "deletion",
        "deletion",  # the purge
    ]


@pytest.mark.parametrize("is_undone", [False, True])
def test_a_replaced_version_is_kept_for_its_time_with_the_files_that_it_shares(home, is_undone):
    use(home, base=WITH_NOTES, keep="1h", versioning="REPLACE")
    home.deliver("p.dat")
    for notes in ("first", "second"):
        home.deliver("p.txt", notes)
        home.run()
    home.cli("delete", home.aips()[0]["id"], "--yes", "--purge")
    assert home.stored_names("a") == ["p.dat", "p.txt"]
    if is_undone:
        (home / "b").rename(home / "away")  # so it keeps the record of the deletion
        home.cli("undelete", "p")
        (home / "away").rename(home / "b")
    lose_the_database(home)
    home.run(prepare=partial(faults.shift_clock, 3700))
    if is_undone:
        assert home.restored("p")["p.txt"] == b"first"
        home.cli("verify")
    else:
        assert (home.versions(), home.stored("a")) == ([], [])


def archived_twice_over(home, **options):
    use(home, **options)
    home.deliver("x", "the good one")
    home.run()
    (home / "incoming/x").unlink()


def test_a_purge_by_provider_id_does_not_guess_between_a_kept_and_a_live_version(home):
    archived_twice_over(home, keep="1h")
    home.deliver("x", "wrong")
    home.run()
    (deleted,) = home.json("delete", "x", "--yes")
    assert deleted["aip"] in home.cli("delete", "x", "--purge", "--yes", status=2).err
    home.cli("delete", deleted["aip"], "--purge", "--yes")
    assert home.restored("x") == {"x": b"the good one"}
    assert home.stored_names("a") == ["x"]


@pytest.mark.parametrize(
    ("command", "status", "damaged"),
    [
        (("get", "x", "--to", "out"), 0, "A"),
        (("export", "bagit", "--to", "out"), 0, "A"),
        (("replicate", "--to", "C"), 0, "A"),
        (("retire", "A"), 1, "B"),
        (("undelete", "x"), 0, "B"),
    ],
)
def test_damage_that_a_command_meets_is_listed(home, command, status, damaged):
    archived_twice_over(home, keep="1h")
    if command[0] == "undelete":
        home.cli("delete", "x", "--yes")
    use(home, TWO | {"C": {"path": "c"}}, ["B"], keep="1h")
    copy_of(home, damaged.lower(), "x").unlink()
    home.cli(*command, status=status)
    (found,) = (it for it in events(home, "x") if it["outcome"] == "failure")
    assert found["detail"].endswith(f"is missing in {damaged}.")
    assert home.json("status")[0]["damaged"] == 1


def test_the_next_run_tells_a_storage_that_was_away_of_an_undeletion(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    (home / "b").rename(home / "away")
    home.cli("undelete", "x")
    (home / "away").rename(home / "b")
    home.run()
    shutil.rmtree(home / "a")
    lose_the_database(home, "--new-storage", "A")
    assert [event for event, _ in story(home, "x")] == ["ingestion", "deletion", "recovery"]


def die_before_storing():
    faults.inject(tasks, "_store", lambda *_: faults.die())


@pytest.mark.parametrize("keep_since", ["1h", "0s"])
def test_a_replacement_that_was_waiting_does_not_undo_an_undeletion(home, keep_since):
    use(home, keep="1h", versioning="REPLACE")
    for content in ("first", "the second"):
        home.deliver("x", content)
        home.run()
    home.deliver("x", "and the third")
    home.cli("run", prepare=die_before_storing, status=-9)
    assert home.versions() == [("x", 2)]
    use(home, keep=keep_since, versioning="REPLACE")
    assert home.cli("undelete", "x").out.count("Undeleted x V1") == 1
    assert home.versions() == [("x", 1), ("x", 3)]
    home.run(prepare=partial(faults.shift_clock, 3700))
    lose_the_database(home)
    assert home.versions() == [("x", 1), ("x", 3)]
    assert home.json("verify") == []


@pytest.mark.parametrize("name", ["a slip", "x"])
def test_an_undeletion_that_is_refused_changes_nothing(home, name):
    archived_twice_over(home, keep="0s", versioning="REPLACE")
    home.deliver("x", "the second")
    home.cli("run", prepare=die_before_storing, status=-9)
    home.cli("undelete", name, status=2)
    assert home.versions() == [("x", 1)]


@pytest.mark.parametrize("command", [("delete", "x", "--yes"), ("undelete", "z")])
def test_a_command_that_takes_up_waiting_requests_says_so(home, command):
    home.deliver("z")
    archived_twice_over(home, keep="1h")
    assert "waiting" not in home.cli("delete", "z", "--yes").err
    home.deliver("y")
    home.cli("run", prepare=die_before_storing, status=-9)
    assert "Requests are waiting" in home.cli(*command).err
    assert ("y", 1) in home.versions()


def answer_after(*command):
    """Has another command run while the question is open."""

    class Operator:
        def readline(self):
            subprocess.run([sys.executable, "-m", "dataprovider", *command], check=True)
            return "y\n"

    sys.stdin = Operator()


def test_a_purge_is_refused_if_the_version_is_replaced_during_the_question(home):
    archived_twice_over(home, keep="1h", versioning="REPLACE")
    home.deliver("x", "the second")
    said = home.cli("delete", "x", "--purge", prepare=partial(answer_after, "run"), status=3)
    assert "has just been deleted or replaced" in said.err
    assert "Deleted x" not in said.out


def test_a_purge_is_refused_if_the_version_is_undeleted_during_the_question(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    meanwhile = partial(answer_after, "undelete", "x")
    said = home.cli("delete", "x", "--purge", prepare=meanwhile, status=3)
    assert "has just been undeleted" in said.err
    assert home.restored("x") == {"x": b"the good one"}


def test_the_history_tells_of_a_purge(home):
    archived_twice_over(home, keep="1h")
    home.cli("delete", "x", "--yes")
    home.cli("delete", "x", "--yes", "--purge")
    lose_the_database(home)
    assert [it["detail"] for it in events(home, "x")][1:] == ["Deleted.", "Purged."]


def test_a_retirement_survives_a_rebuild(home):
    archived_twice_over(home)
    use(home, chain_has=["B"])
    home.cli("retire", "A")
    lose_the_database(home)
    assert home.json("verify") == []


def test_what_an_old_backup_brings_back_of_a_purged_version_is_called_so(home):
    archived_twice_over(home)
    shutil.copytree(home / "b", home / "backup")
    home.cli("delete", "x", "--yes")
    shutil.rmtree(home / "b")
    (home / "backup").rename(home / "b")
    strays = [it for it in home.json("verify", "--repair", status=1) if it["problem"] == "stray"]
    assert ["a version that is deleted" in it["detail"] for it in strays] == [True, True]


def test_a_history_has_the_last_good_check_of_each_storage(home):
    archived_twice_over(home)
    home.cli("verify")
    checks = [it["detail"] for it in home.json("history", "x") if it["event"] == "fixity check"]
    assert sorted(it.partition(".")[0][-1] for it in checks) == ["A", "B"]


def test_damage_in_two_storages_is_listed_for_both_after_a_rebuild(home):
    home.configure(site={"storages": {"A": "a", "B": "b"}}, storages=["A", "B"])
    home.deliver("x.dat", "good")
    home.run()
    for storage in "ab":
        next((home / storage).rglob("x.dat")).write_text("evil")
    home.cli("verify", status=1)
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert [it["damaged"] for it in home.json("status")[0]["storages"]] == [1, 1]
