"""A folder is complete when its manifest says so."""

import os
import shutil
import unicodedata
from collections import Counter
from functools import partial

import pytest

from dataprovider.content import checksums
from dataprovider.sources import writers
from tests.support import faults
from tests.support.trees import bag, lay_out, safe, sums

pytestmark = pytest.mark.slow

ANY_FOLDER = {"files": {"product": {"paths": ["incoming"], "folders": "*"}}}
FILES = {"MTD.xml": b"<metadata/>", "GRANULE/a b.jp2": b"band a", "GRANULE/b.jp2": b"band b"}


def deliver(home, tree, name="P"):
    return lay_out(home / "incoming" / name, tree)


def verdicts(home):
    return {
        name: it["error"] or it["missing"] or it["sipState"] for name, it in home.products().items()
    }


def count_openings(log):
    opened = checksums.open_regular

    def counted(path, flags=0):
        if "/incoming/P/" in path and not flags & os.O_NOFOLLOW:  # that is the ingest's copying
            with open(log, "a") as lines:
                print(os.path.basename(path), file=lines)
        return opened(path, flags)

    faults.inject(checksums, "open_regular", counted)
    faults.inject(writers, "has_a_writer", lambda path: False)  # It opens a file, but reads none.


@pytest.mark.parametrize("order", [1, -1], ids=["manifest first", "manifest last"])
def test_a_slow_copy_gives_one_version_and_each_file_is_read_once(site, order):
    site.configure(ANY_FOLDER, manifest="safe")
    *early, last = list(safe(FILES, "SHA3-256").items())[::order]
    counting = partial(count_openings, site / "log")
    for path, content in early:
        deliver(site, {path: content})
        assert site.run(prepare=counting)["incomplete"] == 1
    assert site.states() == {"P": ("ACQUIRING", "NOT_SCHEDULED")}
    assert verdicts(site)["P"][0].startswith(f"P/{last[0]}")
    deliver(site, dict([last]))
    site.run(prepare=counting)
    (aip,) = site.aips()
    event = aip["properties"]["pdi"]["provenanceInformation"]["history"][0]
    assert (
        event["comment"]
        == "Checked 3 of the 4 files of P against manifest.safe, by size and SHA3-256"
    )
    openings = Counter((site / "log").read_text().splitlines())
    assert [openings[os.path.basename(path)] for path in FILES] == [1, 1, 1]


def test_a_wrong_file_is_named_until_it_is_delivered_again(home):
    home.configure(ANY_FOLDER, manifest="safe")
    deliver(home, safe(FILES) | {"MTD.xml": b"<meta", "GRANULE/b.jp2": b"band B"})
    home.run(status=1)
    assert home.states() == {"P": ("INVALID", "NOT_SCHEDULED_INVALID")}
    assert "MTD.xml has 5 bytes, but manifest.safe says 11" in verdicts(home)["P"]
    assert "GRANULE/b.jp2 has the MD5" in verdicts(home)["P"]
    assert "delivered again" in home.json("explain", "P")[0]["next"]
    home.cli("restart-errors", status=1)
    deliver(home, FILES)
    assert home.run()["ingested"] == 1


def test_taking_the_manifest_out_of_the_chain_lets_a_held_folder_go(home):
    home.configure(ANY_FOLDER, manifest="safe")
    deliver(home, FILES)
    assert home.run()["incomplete"] == 1
    home.configure(ANY_FOLDER)
    assert home.run()["ingested"] == 1


def test_after_delete_the_manifest_says_what_the_next_version_has(home):
    home.configure(ANY_FOLDER, manifest="bagit", post_process="delete")
    deliver(home, bag({"a": b"1", "b": b"2", "c": b"3"}))
    home.run()
    deliver(home, {"data/a": b"a stranger"})
    assert "data/a has the SHA-256" in home.run(status=1)["failures"][0]["error"]
    second = bag({"a": b"one", "b": b"two"}, algorithm="sha512")
    deliver(home, {path: it for path, it in second.items() if path != "data/b"})
    home.run()
    assert verdicts(home) == {"P": ["P/data/b"]}
    deliver(home, {"data/b": b"two"})
    home.run()
    assert home.versions() == [("P", 1), ("P", 2)]
    assert home.restored_tree("P") == {f"P/{path}": it for path, it in second.items()}


def test_bags_are_archived_or_held_back_with_their_reason(home):
    home.configure(ANY_FOLDER, manifest="bagit")
    plain = bag({"a": b"1"})
    bare = {path: plain[path] for path in ("bagit.txt", "manifest-sha256.txt", "data/a")}
    line = bare["manifest-sha256.txt"]
    declared = b"BagIt-Version: 0.96\r\nTag-File-Character-Encoding: UTF-16\r\n"
    cases = {
        "plain": (plain, "INGESTED"),
        "litter": (bag({".DS_Store": b"listed", "a": b"1"}) | {"data/Thumbs.db": b"x"}, "INGESTED"),
        "utf16": (
            bare | {"bagit.txt": declared, "manifest-sha256.txt": line.decode().encode("utf-16")},
            "INGESTED",
        ),
        "escaped": (
            bare
            | {"data/5%\n": b"1", "manifest-sha256.txt": line + line.replace(b"/a", b"/5%25%0A")},
            "INGESTED",
        ),
        "escaped_beside_its_spelling": (
            bare
            | {"data/5%": b"1", "data/5%25": b"1"}
            | {
                "manifest-sha256.txt": line
                + line.replace(b"/a", b"/5%25")
                + line.replace(b"/a", b"/5%2525")
            },
            "INGESTED",
        ),
        "accents": (
            bare
            | {
                unicodedata.normalize("NFD", "data/é"): b"1",
                "manifest-sha256.txt": line + line.replace(b"/a", "/é".encode()),
            },
            "INGESTED",
        ),
        "undeclared": ({"data/a": b"1"}, "undeclared/bagit.txt"),
        "holey": ({path: it for path, it in plain.items() if path != "data/a"}, "holey/data/a"),
        "altered": (plain | {"data/a": b"2"}, "data/a has the SHA-256"),
        "tag": (plain | {"bag-info.txt": b""}, "bag-info.txt has the SHA-256"),
        "extra": (plain | {"data/b": b"2"}, "no manifest of the bag lists data/b"),
        "oxum": (bare | {"bag-info.txt": b"Payload-Oxum: 9.2"}, "counts 2 files"),
        "version": (bag({"a": b"1"}, version="2.0"), 'BagIt-Version "2.0"'),
        "mark": (bare | {"bagit.txt": b"\xef\xbb\xbf" + bare["bagit.txt"]}, "byte-order mark"),
        "encoding": (bare | {"bagit.txt": b"BagIt-Version: 1.0"}, "no Tag-File-Character-Encoding"),
        "twice": (bare | {"manifest-sha256.txt": line + b"00" + line[2:]}, "data/a twice"),
        "uneven": (bare | {"manifest-md5.txt": b""}, "manifest-md5.txt does not list data/a"),
        "outside": (
            bare | {"manifest-sha256.txt": line.replace(b"/a", b"/../../x")},
            "../x is not below data/",
        ),
        "algorithm": (bare | {"manifest-crc.txt": line}, '"crc", an unknown algorithm'),
    }
    for name, (tree, _) in cases.items():
        deliver(home, tree, name)
    home.run(status=1)
    found = verdicts(home)
    assert {
        name: found[name] for name, (_, it) in cases.items() if it not in str(found[name])
    } == {}
    assert "litter/data/.DS_Store" in home.restored_tree("litter")

    home.cli("export", "bagit", "--to", "bags")
    shutil.rmtree(home / "incoming")
    (home / "bags").rename(home / "incoming")
    assert home.run()["ingested"] == 6


def test_lists_of_checksums_are_read_as_each_tool_writes_them(home):
    home.configure(ANY_FOLDER, manifest="checksums")

    def on_windows(form, start=""):
        text = sums(FILES, "sha256", form).decode().replace("/", "\\")
        return (start + text).replace("\n", "\r\n").encode("utf-16")

    lists = {
        "gnu": ("MD5SUMS", sums(FILES)),
        "binary": ("SHA256SUMS", sums(FILES, "sha256", "{sum} *./{path}\r\n")),
        "itself": ("md5sum.txt", sums(FILES | {"md5sum.txt": b""})),
        "above": ("above.sha512", sums(FILES, "sha512", "{sum}  above/{path}\n")),
        "absolute": ("SHA1SUMS", sums(FILES, "sha1", "{sum}  /out/absolute/{path}\n")),
        "bsd": ("CHECKSUMS", sums(FILES, "sha256", "SHA256 ({path}) = {sum}\n")),
        "table": (
            "checksums.txt",
            on_windows(
                "SHA256   {sum}    C:/out/{path}  \n",
                "\nAlgorithm  Hash  Path\n---------  ----  ----\n",
            ),
        ),
        "list": (
            "checksums.txt",
            on_windows(
                "\nAlgorithm : SHA256\nHash      : {sum}\nPath      : D:/x/\n            {path}\n"
            ),
        ),
        "csv": (
            "checksums.csv",
            on_windows(
                '"SHA256","{sum}","C:/csv/{path}"\n', '#TYPE FileHash\n"Algorithm","Hash","Path"\n'
            ),
        ),
    }
    for name, (filename, content) in lists.items():
        deliver(home, FILES | {filename: content}, name)
    deliver(home, FILES, "waiting")
    deliver(home, FILES | {"MD5SUMS": sums(FILES) + b"garbage"}, "garbage")
    for name, path in (("up", "../gnu/MTD.xml"), ("root", "/etc/passwd")):
        deliver(home, FILES | {"MD5SUMS": sums({path: FILES["MTD.xml"]})}, name)
    home.run(status=1)
    assert verdicts(home) == dict.fromkeys(lists, "INGESTED") | {
        "waiting": ["waiting/MD5SUMS or SHA256SUMS"],
        "garbage": 'a fault in garbage: MD5SUMS:4: "garbage" is not a checksum and a path',
        "up": 'a fault in up: MD5SUMS lists "../gnu/MTD.xml", which is not in the folder',
        "root": 'a fault in root: MD5SUMS lists "/etc/passwd", which is not in the folder',
    }
    histories = [it["properties"]["pdi"]["provenanceInformation"]["history"] for it in home.aips()]
    assert {it[0]["comment"][:24] for it in histories} == {"Checked 3 of the 4 files"}


def test_a_site_can_read_a_manifest_of_its_own(home):
    home.plugin("""
        from dataprovider import Listed, NotYet, Plugin, hookimpl

        class Sizes(Plugin, name="sizes"):
            @hookimpl
            def list_contents(self, files):
                if "SIZES" not in files:
                    raise NotYet("SIZES")
                for line in files["SIZES"].open().read().decode().splitlines():
                    yield Listed(line.split()[0], int(line.split()[1]), manifest="SIZES")
    """)
    home.configure(ANY_FOLDER, manifest="sizes")
    for name, sizes in (("good", b"a 1"), ("wrong", b"a 2"), ("broken", b"a b")):
        deliver(home, {"a": b"1", "SIZES": sizes}, name)
    deliver(home, {"a": b"1"}, "early")
    home.run(status=1)
    found = verdicts(home)
    assert (found["good"], found["early"]) == ("INGESTED", ["early/SIZES"])
    assert "a has 1 bytes, but SIZES says 2" in found["wrong"]
    assert "plugin sizes failed" in found["broken"]


def test_a_list_of_checksums_speaks_only_for_the_files_that_it_listed(home):
    def with_its_own_list(name, content):
        return {name: content, f"{name}.md5": sums({name: content})}

    home.configure(ANY_FOLDER, manifest="checksums", post_process="delete")
    expected = {}
    for delivery in (
        FILES | {"MD5SUMS": sums(FILES)},
        with_its_own_list("a", b"1"),
        with_its_own_list("b", b"2"),
        with_its_own_list("a", b"3"),
    ):
        deliver(home, delivery)
        home.run()
        expected |= delivery
        assert home.restored_tree("P") == {f"P/{path}": it for path, it in expected.items()}


@pytest.mark.parametrize("fault", [{"MTD.xml": b"wrong"}, {"MD5SUMS": sums(FILES | {"more": b""})}])
def test_a_faulty_redelivery_that_is_taken_away_leaves_the_product_as_it_was(home, fault):
    home.configure(ANY_FOLDER, manifest="checksums", post_process="delete")
    deliver(home, FILES | {"MD5SUMS": sums(FILES)})
    home.run()
    folder = deliver(home, fault)
    home.start("run").wait()
    assert verdicts(home) != {"P": "INGESTED"}
    shutil.rmtree(folder)
    home.run()
    assert verdicts(home) == {"P": "INGESTED"}
    mended = FILES | {"MTD.xml": b"better"}
    deliver(home, {"MTD.xml": b"better", "MD5SUMS": sums(mended)})
    home.run()
    assert home.versions() == [("P", 1), ("P", 2)]
    assert home.restored_tree("P").items() > {(f"P/{path}", it) for path, it in mended.items()}
