"""What the second release stored opens whole, and work goes on in it."""

import shutil

import pytest

from dataprovider.content.checksums import fingerprint
from tests.released.kept_site import lay_out_the_second
from tests.support.receivers import SECRET

UNREACHED_HOOK = "http://127.0.0.1:1/hook"
TREE = {"tree.D/top": b"top\n", "tree.D/inner/leaf": b"leaf\n"}
VERSIONS = [("20240301.dat", 2), ("20240303.dat", 1), ("20240305.dat", 1), ("tree.D", 1)]


@pytest.fixture
def kept(empty):
    return lay_out_the_second(empty)


def files_of(home, aip):
    return {path: it for path, it in home.restored_tree(aip).items() if it is not None}


def test_it_opens_whole(kept):
    assert kept.versions() == VERSIONS
    assert kept.states()["download.dat"] == ("FINISHED", "GENERATION_ERROR")
    assert files_of(kept, "tree.D") == TREE
    assert [(it["start"][:10], it["reason"]) for it in kept.json("gaps")] == [
        ("2024-03-02", "a manoeuvre"),
        ("2024-03-04", None),
    ]
    assert "leaf is altered in Cold" in kept.json("explain", "tree.D")[0]["why"]
    events = [it["event"] for it in kept.json("history", "20240303.dat")]
    assert events[:3] == ["ingestion", "replication", "deaccession"]


def test_its_folder_is_known_and_can_grow(kept):
    assert kept.run("stores")["ingested"] == 0
    kept.deliver("stores/tree.D/more", "more")
    kept.run("stores")
    assert files_of(kept, "tree.D") == TREE | {"tree.D/more": b"more"}
    assert kept.versions("--provider-id", "tree.D") == [("tree.D", 1), ("tree.D", 2)]


def test_its_download_is_archived_from_the_spool_although_the_server_has_gone(kept):
    kept.start("restart-errors", "far").wait()
    assert kept.restored("download.dat") == {"download.dat": b"from the server\n"}


def test_its_kept_version_comes_back_with_the_retired_storage_wiped(kept):
    shutil.rmtree(kept / "old")
    (undeleted,) = kept.json("undelete", "20240301.dat")
    assert kept.restored(undeleted["aip"]) == {"20240301.dat": b"first 20240301\n"}
    assert not (kept / "old").exists()


def test_its_damage_is_repaired(kept):
    (finding,) = kept.json("verify", "--repair")
    assert (finding["storage"], finding["problem"], finding["repaired"]) == (
        "Cold",
        "altered",
        True,
    )
    kept.cli("verify")


def test_its_waiting_notice_is_sent(empty, hook):
    url = hook.entry["url"]
    kept = lay_out_the_second(empty, {fingerprint(UNREACHED_HOOK): fingerprint(url)})
    chains = (kept / "chains.yaml").read_text()
    kept.write("chains.yaml", chains.replace(f'"{UNREACHED_HOOK}"', f'"{url}", secret: {SECRET}'))
    kept.run("stores")
    assert [(it["providerId"], it["storage"]) for it in hook.of("storage.damaged")] == [
        ("tree.D", "Cold")
    ]


def test_its_storages_alone_give_the_catalogue(home):
    shutil.rmtree(lay_out_the_second(home) / ".dataprovider")
    home.cli("rebuild")
    assert home.versions() == VERSIONS
    assert "leaf is altered in Cold" in home.json("explain", "tree.D")[0]["why"]
    home.cli("undelete", "20240301.dat")


def test_its_versions_are_in_their_chains_collections_and_can_be_curated(kept):
    found = {it["name"]: (it["products"], it["bytes"]) for it in kept.json("collections")}
    assert (found["stores"], found["daily"][0]) == ((1, 9), 3)
    kept.cli("edit", "--collection", "daily", "--add-tag", "checked", "--yes")
    kept.cli("hold", "tree.D")
    (undeleted,) = kept.json("undelete", "--collection", "daily", "--yes")
    assert undeleted["version"] == 1
    assert (len(kept.aips("--tag", "checked")), len(kept.aips("--held"))) == (3, 1)
