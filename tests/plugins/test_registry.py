import hashlib
import json
import os
import sys
from functools import partial
from io import BytesIO

import pytest
from PIL import Image

from tests.support import faults
from tests.support.home import THREE_KINDS, WITH_NOTES
from tests.support.sips import data_objects, described

pytestmark = pytest.mark.slow

NASTY = "-rf $(x); a b.dat"


def picture(mode="RGB", size=(60, 40), kind="PNG"):
    Image.effect_noise(size, 60).convert(mode).save(data := BytesIO(), kind)
    return data.getvalue()


def states_of_files(home):
    return {name: it["state"] for name, it in home.files().items()}


@pytest.mark.parametrize(
    ("plugin", "good", "bad", "reason"),
    [
        (
            {"plugin": "size", "min": 2, "max": "1kB"},
            b"xx",
            b"x" * 1001,
            "above the maximum of 1000",
        ),
        ("mime_type", picture(), picture(kind="JPEG"), "is image/jpeg, not image/png"),
        ("image", picture(), picture()[:-200], "does not decode"),
        ({"plugin": "command", "command": "sh check.sh"}, b"fine", b"other", "not fine"),
    ],
    ids=["size", "mime_type", "image", "command"],
)
def test_validators(home, plugin, good, bad, reason):
    home.write("check.sh", 'grep -q fine "$1" || { echo not fine >&2; exit 1; }')
    home.configure(files={"data": {"paths": "incoming", "mime_type": "image/png"}}, validate=plugin)
    home.deliver("good", good)
    home.deliver("bad", bad)
    assert reason in home.run(status=1)["failures"][0]["error"]
    assert states_of_files(home) == {"good": "ACQUIRED", "bad": "INVALID"}


def test_a_command_that_hangs_is_ended(home):
    hang = {"plugin": "command", "command": ["sh", "-c", "sleep 600"], "timeout": "200ms"}
    home.configure(validate=hang)
    home.deliver("a")
    assert "timed out after 0.2s" in home.run(status=1)["failures"][0]["error"]


def test_a_nasty_name_passes_through_both_commands_as_text(home):
    note = "import sys; print(sys.argv[1:], file=open('seen', 'a'))"
    command = {"plugin": "command", "command": [sys.executable, "-c", note, "{file}"]}
    home.configure(validate=command, post_process=command)
    path = home.deliver(NASTY)
    home.run()
    assert (home / "seen").read_text() == f"{[str(path)]}\n" * 2


def test_a_checksum_file_that_has_not_come_means_not_yet(home):
    home.configure(validate="checksum_file")
    for name in ("a.bin", "b.bin", "c.bin"):
        home.deliver(name, name)
    assert home.run()["arriving"] == 3
    listing = f"{'0' * 32}  other\n{hashlib.md5(b'a.bin').hexdigest().upper()} *a.bin\r\n"
    home.deliver("a.bin.md5", listing.encode("utf-16"))
    home.deliver("b.sha256", hashlib.sha256(b"b.bin").hexdigest())
    home.deliver("c.bin.md5", "0" * 32)
    home.run(status=1)
    assert states_of_files(home) == {"a.bin": "ACQUIRED", "b.bin": "ACQUIRED", "c.bin": "INVALID"}


def test_differently_named_files_make_one_product_with_values_from_its_name(home):
    kinds = {
        "data": {"paths": "incoming/data"},
        "browse": {
            "paths": "incoming/browse",
            "type": "QUICKLOOK_SD",
            "product": {
                "plugin": "pattern",
                "regex": r"view-(?P<day>\d+)-(\d+)\.png",
                "name": "W_{day}_{2}",
            },
        },
    }
    types = {"day": {"format": "%Y%m%d"}, "orbit": "int"}
    home.configure(
        files=kinds,
        product={"plugin": "pattern", "regex": r"(W)(_raw)(_.*)(\.bin)", "remove_groups": [4, 2]},
        sip=[
            {"plugin": "name_metadata", "regex": r"(?P<day>\d{8})_(?P<orbit>\d+)", "types": types},
            {
                "plugin": "describe",
                "values": {"level": 1},
                "tags": "T",
                "provenance": {"facility": "F", "x": "y"},
            },
        ],
        site={"timezone": "europe/paris"},
    )
    home.deliver("data/W_raw_20240601_007.bin")
    home.deliver("browse/view-20240601-007.png", picture())
    home.run()
    assert home.states() == {"W_20240601_007": ("FINISHED", "INGESTED")}
    (aip,) = home.aips("--tag", "T")
    assert described(aip) == {"day": "2024-05-31T22:00:00Z", "orbit": 7, "level": 1}
    provenance = aip["properties"]["pdi"]["provenanceInformation"]
    assert (provenance["facility"], provenance["additional"]) == ("F", {"x": "y"})


SIDECARS = {
    "json": '{"about": {"site": "Sète", "orbit": "12"}, "at": {"type": "Point", "coordinates": [3, 43]}}'.encode("utf-16"),
    "yaml": "\ufeffabout: {site: Sète, orbit: 012}\r\nat: {type: Point, coordinates: [3, 43]}".encode(),
    "xml": '<?xml version="1.0" encoding="latin-1"?><r xmlns="urn:x"><about site="Sète"><orbit unit="n">12</orbit></about><at>43 3</at></r>'.encode("latin-1"),
}  # fmt: skip


@pytest.mark.parametrize("kind", SIDECARS)
def test_sidecars_even_when_deleted_before_an_optional_file_comes(home, kind):
    site = "about/@site" if kind == "xml" else "about.site"
    values = {"site": site, "orbit": {"path": "about.orbit", "type": "int"}}
    sidecar = {"plugin": "sidecar", "file": "header", "values": values, "geometry": "at"}
    home.configure(THREE_KINDS, sip=sidecar, post_process="delete")
    home.deliver("a.dat", "data")
    home.deliver("a.hdr", SIDECARS[kind])
    home.run()
    assert os.listdir(home / "incoming") == []
    home.deliver("a.txt", "notes")
    home.run()
    _, second = home.aips()
    assert described(second) == {"site": "Sète", "orbit": 12}
    assert second["geometry"] == {"type": "Point", "coordinates": [3, 43]}
    assert home.restored("a") == {"a.dat": b"data", "a.hdr": SIDECARS[kind], "a.txt": b"notes"}


@pytest.mark.parametrize("mode", ["I;16", "I;16B"])
def test_quicklooks_of_a_16_bit_image_keep_its_contrast(home, mode):
    order = "big" if mode.endswith("B") else "little"
    row = b"".join((1000 + 50 * x).to_bytes(2, order) for x in range(1024))
    Image.frombytes(mode, (1024, 512), row * 512).save(home / "incoming/a.tif")
    home.configure(sip="quicklook")
    home.run()
    types = [it["regardsDataType"] for it in data_objects(home.aips()[0])]
    assert types == ["RAWDATA", "QUICKLOOK_SD", "THUMBNAIL"]
    thumbnail = Image.open(BytesIO(home.restored("a.tif")["thumbnail.png"]))
    assert thumbnail.size == (128, 64)
    assert thumbnail.getpixel((0, 0)) < 5 < 120 < thumbnail.getpixel((64, 0)) < 135
    assert list((home / ".dataprovider/work").rglob("*.png")) == []


def regions(**populations):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [1, 2]},
            "properties": {"name": name, "people": people},
        }
        for name, people in populations.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def scan_features(home, **options):
    scan = {"plugin": "geojson_features", "feature_id": "name"} | options
    home.configure(files={"data": {"paths": "incoming", "scan": scan}}, sip="sip_file")


def test_only_the_features_that_changed_are_ingested_again(home):
    scan_features(home, allow_empty=True)
    names = {"Côte-d'Or": 1, "a/b": 2, "Var": 3}
    home.deliver("regions.geojson", regions(**names))
    home.deliver("Var.png", picture())
    assert home.run()["ingested"] == 3
    assert sorted(os.listdir(home / "incoming")) == ["Var.png", "regions.geojson"]
    types = [it["regardsDataType"] for it in data_objects(home.aips("--provider-id", "Var")[0])]
    assert (types, home.stored_names()) == (["THUMBNAIL", "QUICKLOOK_SD"], ["Var.png"])

    home.deliver("regions.geojson", regions(**names | {"a/b": 20}))
    assert home.run()["ingested"] == 1
    home.deliver("Var.dat")
    assert home.run()["ingested"] == 1
    assert home.versions() == [("Côte-d'Or", 1), ("Var", 1), ("Var", 2), ("a/b", 1), ("a/b", 2)]


def test_a_damaged_collection_is_reported_and_stops_no_other(home):
    scan_features(home)
    home.deliver("cut.geojson", regions(x=1)[:-5])
    home.deliver("whole.geojson", regions(full=1, empty=2))
    home.deliver("full.dat")
    assert "ends too early" in home.run(status=1)["failures"][0]["error"]
    assert home.versions() == [("full", 1)]


@pytest.mark.parametrize(
    "plugin",
    ["delete", {"plugin": "move", "to": "done"}, {"plugin": "command", "command": "rm"}],
    ids=["delete", "move", "command"],
)
def test_a_source_goes_only_when_the_archive_holds_its_very_bytes(home, plugin):
    home.plugin("""
        from dataprovider import Plugin, hookimpl
        class Meddle(Plugin, name="meddle"):
            @hookimpl
            def post_process(self, product):
                if product.name == "changed":
                    product.files[0].path.write_text("changed since it was read")
    """)
    home.configure(post_process=["meddle", plugin], versioning="IGNORE")
    home.deliver("archived")
    home.deliver("changed")
    (home / "incoming/failed").symlink_to(home.write("outside"))
    home.run(status=1)
    assert sorted(os.listdir(home / "incoming")) == ["changed", "failed"]

    home.deliver("archived", "ignored")
    assert home.run()["ignored"] == 2
    home.configure(post_process=plugin, reference="Tape")
    home.deliver("referenced")
    assert home.run()["ingested"] == 1
    assert sorted(os.listdir(home / "incoming")) == ["archived", "changed", "failed", "referenced"]


def test_a_file_that_is_sent_again_is_cleared_away_again(home):
    home.configure(WITH_NOTES, post_process="delete")
    for _ in range(2):
        home.deliver("a.dat")
        home.run()
        assert os.listdir(home / "incoming") == []
    assert home.versions() == [("a", 1)]


def test_acknowledgements_are_written_and_never_scanned(home):
    home.configure(post_process="acknowledge")
    home.deliver("day/a")
    home.run()
    assert (home / "incoming/day/ack_regards/a.regards").read_bytes() == b""
    assert home.run()["seen"] == 1


def test_a_move_never_overwrites_and_is_retried(site):
    site.configure(post_process={"plugin": "move", "to": "incoming/done"})
    site.deliver("day/a", "new")
    in_the_way = site.deliver("done/day", "old")
    site.run(status=1)
    product = site.products()["day/a"]
    assert product["sipState"] == "INGESTED"
    assert "plugin move failed" in product["error"]
    assert in_the_way.read_text() == "old"

    in_the_way.unlink()
    site.cli("restart-errors")
    assert ((in_the_way / "a").read_text(), site.products()["day/a"]["error"]) == ("new", None)
    assert site.versions() == [("day/a", 1)]


def test_check_reports_a_folder_that_post_processing_cannot_write_to(home):
    home.configure(post_process="acknowledge")
    (home / "incoming").chmod(0o555)
    assert "cannot write to" in home.cli("check", status=1, prepare=faults.without_privileges).out


def test_a_scan_plugin_may_yield_paths(home):
    home.plugin("""
        from dataprovider import Plugin, hookimpl
        class Listed(Plugin, name="listed"):
            @hookimpl
            def scan_files(self, root):
                for name in (root / "list").read_text().split():
                    yield root / name
                raise ValueError("the list is cut short")
    """)
    home.configure(files={"data": {"paths": "incoming", "scan": "listed"}})
    for name, text in (("list", "a a absent"), ("a", ""), ("b", "")):
        home.deliver(name, text)
    assert "plugin listed failed" in home.run(status=1)["failures"][0]["error"]
    assert list(states_of_files(home)) == ["a"]
    assert home.run(status=1, prepare=partial(faults.use_batches_of, 1))["scanned"] == 0


def test_a_companion_counts_only_for_its_own_file_and_delivery(home):
    home.configure(validate=["marker_file", "checksum_file"])
    for name, text in (("a.dat", "one"), ("a.hdr", ""), ("a.done", "")):
        home.deliver(name, text)
    home.deliver("a.md5", f"{hashlib.md5(b'one').hexdigest()}  a.dat")
    home.run()
    assert states_of_files(home) == {"a.dat": "ACQUIRED", "a.hdr": "IN_PROGRESS"}
    home.deliver("a.dat", "half of two")
    home.run()
    assert "waiting for a new a.done" in home.files()["a.dat"]["error"]


def test_chains_keep_out_of_each_others_output_only_where_they_share_a_folder(home):
    def chain(folder, prefix, *steps):
        naming = {"plugin": "pattern", "regex": ".*", "match": "path", "name": prefix + "{0}"}
        return {
            "settle": 0,
            "files": {"x": {"paths": folder}},
            "product": naming,
            "post_process": steps,
        }

    tidy = {"plugin": "acknowledge", "folder": "seen"}, {"plugin": "move", "to": "incoming/done"}
    chains = {
        "b": chain("incoming", "b "),
        "a": chain("incoming", "a ", *tidy),
        "c": chain("far", "c "),
    }
    home.configure(site={"chains": chains})
    home.deliver("x")
    home.write("far/seen/y")
    home.cli("run")
    home.cli("run")
    assert list(home.products()) == ["a x", "b x", "c seen/y"]
