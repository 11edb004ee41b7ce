"""A folder is one product, and comes back as the tree that it was."""

import json
import os
import shutil
import signal
from functools import partial
from urllib.parse import quote

import bagit
import pytest

from tests.support import faults
from tests.support.commands import wait_for
from tests.support.sips import collection, sip
from tests.support.trees import FOLDERS, STORE, lay_out, sums, tree_of

pytestmark = pytest.mark.slow


def below(name, tree):
    return {f"{name}/{path}": content for path, content in tree.items()}


def deliver(home, tree=STORE, name="s.zarr"):
    return lay_out(home / "incoming" / name, tree)


def paths_in(aip):
    return [it["dataObject"].get("path") for it in aip["properties"]["contentInformations"]]


def test_a_tree_comes_back_after_delete_and_a_lost_database(home):
    odd = {os.fsdecode(b"caf\xe9/d\xe9j\xe0"): b"1", "a b/100%/#x\ny": b"2", "A": b"3", "a": b"4"}
    tree = STORE | odd | {os.fsdecode(b"vid\xe9"): None, "empty": b""}
    home.configure(FOLDERS, post_process="delete")
    deliver(home, tree, "2026/s.zarr")
    assert home.run()["ingested"] == 1
    assert tree_of(home / "incoming") == {"2026": None}
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert home.restored_tree("2026/s.zarr") == below("s.zarr", tree)
    assert home.restored_tree("2026/s.zarr", "--tree") == below("2026/s.zarr", tree)
    assert "s.zarr/ice/.zarray" in paths_in(home.aips()[0])
    assert any(str(it).endswith("/files/s.zarr/ice/.zarray") for it in home.stored())
    home.cli("verify")

    deliver(home, {"ice/0": b"corrected"}, "2026/s.zarr")
    home.run()
    assert home.restored_tree("2026/s.zarr") == below("s.zarr", tree | {"ice/0": b"corrected"})


def test_a_change_gives_one_version_that_shares_the_rest(site):
    site.configure(FOLDERS)
    folder = deliver(site)
    site.run()
    before = len(site.stored())
    for path in (folder / "ice/0", folder):
        os.utime(path)
    (folder / ".DS_Store").touch()
    assert site.run()["ingested"] == 0
    deliver(site, {"ice/0": b"chunk of ICE"})
    site.run()
    assert site.versions() == [("s.zarr", 1), ("s.zarr", 2)]
    assert len(site.stored()) == before + 2  # the file and the record

    (folder / "time/0").unlink()
    site.run()
    assert "s.zarr/time/0" not in site.restored_tree("s.zarr")
    shutil.rmtree(folder)
    site.run()
    assert len(site.versions()) == 3


def test_a_rebuild_takes_an_unchanged_or_a_deleted_folder_for_no_news(home):
    home.configure(FOLDERS)
    deliver(home), deliver(home, name="gone.zarr")
    home.run()
    home.cli("delete", "gone.zarr", "--yes")
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    home.run()
    assert home.versions() == [("s.zarr", 1)]


REMOVES_CHUNKS = """
    from dataprovider import Plugin, hookimpl

    class Chunks(Plugin, name="chunks"):
        @hookimpl
        def post_process(self, product):
            for file in product.files:
                if file.name == "0":
                    file.remove()
"""


def test_a_file_that_we_removed_stays_and_one_that_the_sender_removed_leaves(home):
    home.plugin(REMOVES_CHUNKS)
    home.configure(FOLDERS, post_process="chunks")
    folder = deliver(home)
    home.run()
    assert not (folder / "ice/0").exists()
    home.run()
    assert home.versions() == [("s.zarr", 1)]
    (folder / ".zgroup").unlink()
    home.run()
    expected = {path: it for path, it in STORE.items() if path != ".zgroup"}
    assert home.restored_tree("s.zarr") == below("s.zarr", expected)


def die_at_removal(number):
    unlink, count = os.unlink, iter(range(1, 1000))

    def counted(path, **options):
        if "incoming" in str(path) and next(count) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        unlink(path, **options)

    os.unlink = counted


@pytest.mark.parametrize("number", [1, 4, 7, 8])
@pytest.mark.parametrize("loses_the_database", [False, True])
def test_a_crash_within_delete_makes_no_version_of_what_is_left(home, number, loses_the_database):
    home.configure(FOLDERS, post_process="delete", versioning="REPLACE")
    deliver(home, STORE | {".DS_Store": b"litter"})
    home.cli("run", prepare=partial(die_at_removal, number), status=-signal.SIGKILL)
    if loses_the_database:
        shutil.rmtree(home / ".dataprovider")
        home.cli("rebuild")
    home.run()
    assert home.versions() == [("s.zarr", 1)]
    assert os.listdir(home / "incoming") == []


def test_replace_keeps_a_version_with_a_file_that_the_next_lacks(home):
    home.configure(FOLDERS, versioning="REPLACE")
    folder = deliver(home)
    home.run()
    deliver(home, {"ice/0": b"corrected"})
    home.run()
    assert home.versions() == [("s.zarr", 2)]
    (folder / "ice/0").unlink()
    home.run()
    assert home.versions() == [("s.zarr", 2), ("s.zarr", 3)]
    home.cli("verify")


def test_a_deleted_product_that_comes_again_needs_no_file_of_the_old_one(home):
    home.configure(FOLDERS, post_process="delete")
    deliver(home)
    home.run()
    home.cli("delete", "s.zarr", "--yes")
    deliver(home, {"ice/0": STORE["ice/0"]})
    home.run()
    assert home.restored_tree("s.zarr") == {"s.zarr/ice/0": STORE["ice/0"]}


def test_litter_is_counted_and_links_follow_the_rules(home):
    home.configure(FOLDERS, post_process="delete")
    litter = {"ice/._0": b"x", "Thumbs.db": b"x", "@eaDir/0/thumb.jpg": b"x"}
    folder = deliver(home, STORE | litter)
    (folder / "latest").symlink_to("ice/0")
    assert home.run()["leftOutOfFolders"] == 3
    assert home.restored_tree("s.zarr") == below("s.zarr", STORE | {"latest": STORE["ice/0"]})
    assert "ice/._0" in home.json("explain", "s.zarr")[0]["why"]
    assert os.listdir(home / "incoming") == []

    secret = home.write("outside/secret")
    (deliver(home, name="folder.zarr") / "link").symlink_to(secret.parent)
    (deliver(home, name="file.zarr") / "link").symlink_to(secret)
    (failure,) = home.run(status=1)["failures"]
    assert (failure["subject"], failure["error"][:16]) == ("file.zarr", "PATH_NOT_ALLOWED")
    assert home.files()["folder.zarr"]["leftOut"] == 1
    assert home.restored_tree("folder.zarr") == below("folder.zarr", STORE)
    assert secret.exists()


@pytest.mark.parametrize("name", ["ice/1.part", "ice/1.TMP", "ice/.1.Xy3k9Q", ".~tmp~/1"])
def test_an_unfinished_upload_holds_the_folder_back(home, name):
    home.configure(FOLDERS)
    folder = deliver(home, STORE | {name: b"half", ".env.sample": b"no upload"})
    assert (home.run()["arriving"], home.versions()) == (1, [])
    assert name in home.json("explain", folder / "ice/0")[0]["why"]
    home.configure({"files": {"product": FOLDERS["files"]["product"] | {"unfinished": []}}})
    assert home.run()["ingested"] == 1


def test_a_watched_folder_settles_as_one(home):
    home.configure(FOLDERS, watch=True, settle="1s")
    home.serve()
    for path, content in (STORE | {"last.part": b"last"}).items():
        folder = deliver(home, {path: content})
    wait_for(lambda: "last.part" in (home.files().get("s.zarr", {}).get("error") or ""))
    (folder / "last.part").rename(folder / "last")
    home.wait_until_ingested(1)
    assert home.restored_tree("s.zarr") == below("s.zarr", STORE | {"last": b"last"})
    (folder / "last").rename(home / "incoming/last")
    wait_for(lambda: len(home.versions()) == 2)


def test_a_folder_that_cannot_all_be_read_is_not_archived_in_part(home):
    home.configure(FOLDERS)
    folder = deliver(home)
    for closed in (folder / "ice", folder / "time/0"):
        closed.chmod(0)
        (failure,) = home.run(status=1, prepare=faults.without_privileges)["failures"]
        assert str(closed) in failure["subject"] + failure["error"]
        closed.chmod(0o755)
    assert home.versions() == []


def test_companions_beside_a_folder_apply_to_the_whole(home):
    home.configure(FOLDERS, validate=["marker_file", "checksum_file"])
    deliver(home)
    home.deliver("s.zarr.done")
    assert home.run()["arriving"] == 1
    home.deliver("s.zarr.sha256", sums(below("s.zarr", STORE | {"ice/0": b"other"}), "sha256"))
    assert "ice/0 has the SHA-256" in home.run(status=1)["failures"][0]["error"]
    home.deliver("s.zarr.sha256", sums(STORE, "sha256"))
    assert home.run()["ingested"] == 1


WITH_PREVIEW = {
    "files": FOLDERS["files"]
    | {"preview": {"paths": "incoming", "glob": "*.png", "type": "THUMBNAIL"}},
    "product": {"plugin": "filename", "remove_extension": True},
}


def test_a_preview_joins_and_move_and_acknowledge_act_on_the_folder(home):
    home.configure(WITH_PREVIEW, post_process=["acknowledge", {"plugin": "move", "to": "done"}])
    tree = STORE | {"logo.png": b"in the folder"}
    deliver(home, tree)
    home.deliver("s.png", "beside it")
    home.run()
    assert home.states() == {"s": ("FINISHED", "INGESTED")}
    whole = below("s.zarr", tree) | {"s.png": b"beside it"}
    assert home.restored_tree("s") == whole
    assert tree_of(home / "done") == whole | {".dataprovider-moved": b""}
    assert set(tree_of(home / "incoming")) == {
        "ack_regards/s.zarr.regards",
        "ack_regards/s.png.regards",
    }


def test_a_folder_that_has_grown_is_neither_acknowledged_nor_deleted(home):
    home.configure(FOLDERS, post_process=["acknowledge", "delete"], versioning="MANUAL")
    deliver(home)
    home.run()
    deliver(home, {"ice/0": b"corrected"})
    home.run()
    shutil.rmtree(home / "incoming/ack_regards")
    deliver(home, {"ice/1.part": b"more"})
    home.cli("decide", home.products()["s.zarr"]["requestId"], "INC_VERSION")
    home.run()
    assert tree_of(home / "incoming") == below(
        "s.zarr", {"ice/0": b"corrected", "ice/1.part": b"more"}
    )


def test_a_file_that_two_kinds_match_is_in_the_product_once(home):
    names = {"plugin": "pattern", "regex": r"([^/.]+).*/.*|([^/.]+).*", "name": "{1}{2}"}
    home.configure(WITH_PREVIEW, product=names, post_process="delete")
    deliver(home, {"0": b"chunk", "look.png": b"image"})
    home.run()
    objects = [it["dataObject"] for it in home.aips()[0]["properties"]["contentInformations"]]
    assert [(it["path"], it["regardsDataType"]) for it in objects] == [
        ("s.zarr/0", "RAWDATA"),
        ("s.zarr/look.png", "THUMBNAIL"),
    ]
    assert os.listdir(home / "incoming") == []

    kinds = {
        "all": {"paths": "incoming", "count": 2},
        "head": {"paths": "incoming", "glob": "*.json", "type": "DESCRIPTION"},
    }
    home.configure({"files": kinds}, product=names, sip={"plugin": "sidecar", "file": "head"})
    home.deliver("a.dat"), home.deliver("a.json", '{"depth": 3}')
    home.run()
    properties = home.aips("--provider-id", "a")[0]["properties"]
    assert [it["dataObject"]["regardsDataType"] for it in properties["contentInformations"]] == [
        "RAWDATA",
        "DESCRIPTION",
    ]
    assert properties["descriptiveInformation"] == {"depth": 3}


def test_a_chain_that_deletes_waits_for_one_that_takes_the_folder_whole(home):
    chunks = {
        "settle": 0,
        "files": {"d": {"paths": "incoming", "glob": "0"}},
        "post_process": "delete",
    }
    home.configure(site={"chains": {"chunks": chunks, "whole": FOLDERS | {"settle": 0}}})
    folder = deliver(home)
    home.cli("run", "chunks")
    assert (folder / "ice/0").exists()
    home.cli("run"), home.cli("run")
    assert not (folder / "ice/0").exists()
    assert home.versions("--provider-id", "s.zarr") == [("s.zarr", 1)]
    assert home.restored_tree("s.zarr") == below("s.zarr", STORE)


BY_GLOB = {
    "files": {"product": {"paths": "incoming", "glob": "*.zarr/**", "count": {"min": 1}}},
    "product": {"plugin": "pattern", "regex": "([^/]+).*", "name": "{1}", "match": "path"},
}


def test_namesakes_come_back_as_they_lay_and_a_glob_can_become_folders(home):
    home.configure(BY_GLOB)
    plain = {"ice/0": b"ice", "time/0": b"time", "twin/0": b"ice"}
    deliver(home, plain | {".zgroup": b"{}"}), deliver(home, {"x/1": b"1", "y/2": b"2"}, "t.zarr")
    assert "incoming/s.zarr/.zgroup: it matches .*, which is ignored" in home.cli("run").out
    assert home.restored_tree("s.zarr") == below("s.zarr", plain)
    assert home.restored_tree("t.zarr") == {"1": b"1", "2": b"2"}
    assert home.restored_tree("t.zarr", "--tree") == {"t.zarr/x/1": b"1", "t.zarr/y/2": b"2"}
    home.configure(FOLDERS)
    home.run()
    assert home.restored_tree("s.zarr") == below("s.zarr", plain | {".zgroup": b"{}"})


def test_what_cannot_work_is_pointed_out(home):
    home.configure({"files": {"product": {"paths": "incoming", "glob": "*.zarr"}}})
    deliver(home)
    assert "write `folders` for `glob`" in home.run()["hints"][0]
    assert "write `folders` for `glob`" in home.cli("check").out
    home.configure(FOLDERS, validate="image")
    assert "image judges files" in home.cli("check", status=2).err
    home.configure(manifest="safe")
    assert "`manifest` checks folders" in home.cli("check", status=2).err


def test_check_warns_that_another_ingest_keeps_no_trees(cluster):
    cluster.configure(FOLDERS, site={"ingest": {"embedded": False}})
    assert "will not keep their trees" in cluster.cli("check").out


def test_paths_are_kept_in_downloads_bags_and_stac_assets(home):
    home.configure(FOLDERS)
    tree = STORE | {"files/download": b"an awkward path"}
    deliver(home, tree, "files/s.zarr")
    home.run()
    home.cli("export", "bagit", "--to", "bags")
    (bag,) = (home / "bags").iterdir()
    bagit.Bag(str(bag)).validate()
    assert tree_of(bag / "data") == below("s.zarr", tree)
    (exported,) = home.json("export", "stac", "--to", "stac")
    item = home / exported["file"]
    for asset in json.loads(item.read_text())["assets"].values():
        assert (item.parent / asset["href"]).read_bytes() == below("s.zarr", tree)[asset["title"]]
    with home.web() as web:
        urn = home.aips()[0]["id"]
        for name in ("files/s.zarr", urn):
            for path in ("ice/0", "time/0", "files/download"):
                assert web.get(f"/aips/{name}/files/s.zarr/{path}").content == tree[path]
        assert web.get("/aips/files/s.zarr/download").json()["id"] == urn
        assert web.get(f"/aips/{urn}/files/s.zarr/ice/9").status_code == 404
        assert quote("s.zarr/time/0", safe="") in web.get(f"/ui/aips/{urn}").text


def test_a_copy_of_a_storage_in_a_product_is_not_taken_for_records(home):
    home.deliver("a.dat")
    home.run()
    copied = {path: it for path, it in tree_of(home / "archive").items() if path[0] != "."}
    home.cli("delete", "a.dat", "--yes")
    home.configure(FOLDERS)
    deliver(home, copied)
    home.run()
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild"), home.cli("verify")
    assert home.versions() == [("s.zarr", 1)]
    assert home.restored_tree("s.zarr") == below("s.zarr", copied)


def test_no_path_of_a_sip_leads_outside(home):
    def with_paths(name, *paths, **properties):
        document = sip(
            name, *(home.deliver(f"{n}/{os.path.basename(it)}") for n, it in enumerate(paths))
        )
        for entry, path in zip(document["properties"]["contentInformations"], paths, strict=True):
            entry["dataObject"]["path"] = path
        document["properties"] |= properties
        return document

    sips = [
        *(with_paths(path, path) for path in ("../x", "/etc/x", "a/../../x", "a//x")),
        with_paths("twice", "a/x", "a/x"),
        with_paths("both", "a/x", "a/x/y"),
        with_paths("empty", "a/z", miscInformation={"emptyFolders": ["../up"]}),
        with_paths("good", "a/b/w"),
    ]
    home.write("sips.json", json.dumps(collection(*sips)))
    states = {it["providerId"]: it["state"] for it in home.json("submit", "sips.json", status=1)}
    assert [name for name, state in states.items() if state != "DENIED"] == ["good"]
    (
        (home / "to").mkdir(),
        (home / "elsewhere").mkdir(),
        (home / "to/a").symlink_to(home / "elsewhere"),
    )
    assert "is a link" in home.cli("get", "good", "--to", "to", status=1).err
    assert os.listdir(home / "elsewhere") == []


def with_small_limits():
    from dataprovider.acquisition.folders import tree
    from dataprovider.acquisition.submission import large_sips

    faults.inject(tree, "MOST_FILES", 2000)
    faults.inject(large_sips, "LARGEST_INLINE", 100_000)


def test_a_sip_too_large_for_a_message_goes_by_reference(site):
    kind = FOLDERS["files"]["product"] | {"mime_type": "text/plain"}
    enrich = {"chains": {"tagged": {"enrich": {"plugin": "tags", "tags": "AIP"}}}}
    site.configure(
        {"files": {"product": kind}},
        site={"ingest": enrich},
        ingest_chain="tagged",
        sip={"plugin": "tags", "tags": "SIP"},
    )
    tree = {f"{'long' * 20}/{number}": b"%d" % number for number in range(1500)}
    deliver(site, tree)
    site.run(prepare=with_small_limits)
    (aip,) = site.aips("--tag", "SIP", "--tag", "AIP")
    assert sorted(paths_in(aip)) == sorted(below("s.zarr", tree))
    assert os.listdir(site / ".dataprovider/work/sips") == []
    deliver(site, {"more": b"more"})
    site.run(prepare=with_small_limits)
    assert site.restored_tree("s.zarr") == below("s.zarr", tree | {"more": b"more"})
    site.cli("rebuild"), site.cli("verify")
    with site.web() as web:
        assert "Files: 1,500" in web.get(f"/ui/aips/{aip['id']}").text
        assert "A folder of 1,501 files" in web.get("/ui/products/1").text
        assert web.get(f"/aips/{aip['id']}/download").json() == aip
        assert aip in [it["content"]["aip"] for it in web.post("/aips").json()["content"]]


def test_a_folder_above_the_limit_is_refused_by_name(home):
    home.configure(FOLDERS)
    deliver(home, {str(number): b"" for number in range(2001)})
    (failure,) = home.run(status=1, prepare=with_small_limits)["failures"]
    assert "more than 2,000 files" in failure["error"]


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_whole_delivery_keeps_nothing_of_the_last_and_another_says_what_it_keeps(home, is_whole):
    kind = FOLDERS["files"]["product"] | {"whole": is_whole}
    home.configure(files={"product": kind}, post_process="delete")
    assert ("whole: true" in home.cli("check").out) != is_whole
    deliver(home, {"zarr.json": b"{}", "c/0": b"1 2", "c/1": b"3 4"})
    home.run()
    deliver(home, second := {"zarr.json": b"{}", "c/0": b"5 6"})
    home.run()
    kept = {} if is_whole else {"c/1": b"3 4"}
    assert home.restored_tree("s.zarr") == below("s.zarr", second | kept)
    assert ("last version of s.zarr: c/1" in json.dumps(home.aips()[1])) != is_whole


def test_explain_says_why_a_folder_is_not_entered(home):
    home.configure(FOLDERS)
    deliver(home, {"back/s.zarr/a": b"1", ".dataprovider-moved": b""}, "done")
    (home / "incoming/link.zarr").symlink_to("done/back/s.zarr")
    home.run()
    assert "remove its .dataprovider-moved" in home.cli("explain", "incoming/done/back/s.zarr").out
    assert "is a link" in home.cli("explain", "incoming/link.zarr").out


def test_a_name_that_several_files_have_downloads_none(home):
    home.configure(FOLDERS)
    deliver(home)
    home.run()
    answer = home.web("web").get("/aips/s.zarr/files/.zarray")
    assert answer.is_client_error
    assert "s.zarr/ice/.zarray, s.zarr/time/.zarray" in answer.text
