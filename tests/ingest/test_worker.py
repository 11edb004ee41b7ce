import hashlib
import json
import os

import pytest
from PIL import Image

from tests.support.home import WITH_NOTES
from tests.support.sips import content, data_objects, described, sip, submit

TWO_STORAGES = {"storages": {"Local": {"path": "archive"}, "Cold": {"path": "cold"}}}


def test_an_aip_keeps_all_that_its_sip_said(home):
    Image.new("L", (7, 5)).save(home / "look.png")
    data = content(home.write("data.bin"), algorithm="SHA-256", custom=[1])
    data["representationInformation"]["semantic"] = {"description": "counts"}
    online = {"storage": "web", "url": "https://example.org/manual.pdf"}
    given = sip(
        "test",
        data,
        content(home / "look.png", "thumbnail"),
        content(home / "manual.pdf", "DOCUMENT", locations=[online]),
        geometry={"type": "Point", "coordinates": [30, 10], "crs": "WGS84"},
        describe={"orbit": 2**70, "gain": 1.5, "none": None},
        foreign={"kept": True},
    )
    (answer,) = submit(home, given, submissionDate="2024-02-03T04:05:06Z")
    (aip,) = home.aips()

    assert aip["id"] == "URN:AIP:DATA:default:098f6bcd-4621-3373-8ade-4e832627b4f6:V1"
    assert answer["sipId"] == aip["sipId"] == aip["id"].replace("AIP", "SIP")
    assert (aip["geometry"], aip["foreign"]) == (given["geometry"], {"kept": True})
    assert described(aip) == described(given)
    assert len(aip["properties"]["pdi"]) == 5
    history = aip["properties"]["pdi"]["provenanceInformation"]["history"]
    assert history[0]["date"] == "2024-02-03T04:05:06Z"
    stored, _, reference = data_objects(aip)
    assert (stored["custom"], stored["fileSize"]) == ([1], (home / "data.bin").stat().st_size)
    assert stored["locations"][0]["url"].startswith((home / "archive").as_uri())
    assert reference["locations"] == [online]
    assert (
        aip["properties"]["contentInformations"][1]["representationInformation"]["syntax"]["width"]
        == 7
    )
    assert home.stored_names() == ["data.bin", "look.png"]


def test_older_and_sparser_forms_are_accepted(home):
    path = home.write("data.bin")
    older = content(path, urls=[f"file:{path}"], reference=False, locations=None)
    on_tape = content(path, urls=["tape://17"], reference=True, locations=None)
    bare = {"id": "bare", "ipType": "dataset", "properties": {"pdi": {}}}
    submit(home, sip("older", older), sip("tape", on_tape), bare, category="one")
    assert home.versions("--category", "one") == [("bare", 1), ("older", 1), ("tape", 1)]
    assert home.stored_names() == ["data.bin"]
    assert ":DATASET:" in home.aips("--provider-id", "bare")[0]["id"]


def test_a_sip_may_come_by_reference(home):
    text = json.dumps(sip("far", home.write("data.bin"))).encode()
    ref = {"url": home.write("far.json", text).as_uri(), "algorithm": "MD5"}
    by_ref = {"id": "far", "ipType": "DATA"}
    wrong, right = submit(
        home,
        by_ref | {"ref": ref | {"checksum": "0" * 32}},
        by_ref | {"ref": ref | {"checksum": hashlib.md5(text).hexdigest()}},
        status=1,
    )
    assert wrong["errors"][0].startswith("CHECKSUM_MISMATCH: sip.ref")
    assert right["state"] == "SUCCESS"
    assert list(home.restored("far")) == ["data.bin"]


def test_every_fault_is_listed_by_path_and_stops_no_other_feature(site):
    ring = [[0, 0], [200, 0], [1, 1], [0, 1]]
    bad = sip(
        "bad",
        content(site / "x", filename="../x"),
        geometry={"type": "Polygon", "coordinates": [ring]},
    )
    data_objects(bad)[0]["algorithm"] = "CRC"
    del bad["ipType"]
    denied, junk, good = submit(site, bad, 17, sip("good\0"), status=1)
    assert [it["state"] for it in (denied, junk, good)] == ["DENIED", "DENIED", "SUCCESS"]
    assert [error.split(": ")[1] for error in denied["errors"]] == [
        "sip.ipType",
        "sip.properties.contentInformations[0].dataObject.filename",
        "sip.properties.contentInformations[0].dataObject.algorithm",
        "sip.geometry.coordinates[0]",
        "sip.geometry.coordinates[0][1]",
    ]


def test_faults_of_the_metadata_are_listed_together(home):
    storages = [{"pluginBusinessId": "Locl", "storePath": "a/../../b"}]
    faulty = {"session": "s" * 129, "ingestChain": "none", "model": "none", "storages": storages}
    (answer,) = submit(home, sip("a"), status=1, **faulty)
    assert [error.split(": ")[:2] for error in answer["errors"]] == [
        ["INVALID_REQUEST", "metadata.session"],
        ["INVALID_REQUEST", "metadata.storages[0].storePath"],
        ["UNKNOWN_INGEST_CHAIN", "metadata.ingestChain"],
        ["UNKNOWN_MODEL", "metadata.model"],
        ["UNKNOWN_STORAGE", "metadata.storages[0].pluginBusinessId"],
    ]
    assert answer["errors"][-1].endswith("Did you mean Local?")


@pytest.mark.parametrize(
    ("mode", "state", "versions", "kept"),
    [
        ("INC_VERSION", "INGESTED", [1, 2], [b"one", b"two"]),
        ("REPLACE", "INGESTED", [2], [b"two"]),
        ("IGNORE", "IGNORED", [1], [b"one"]),
        ("MANUAL", "WAITING_VERSIONING_MODE", [1], [b"one"]),
    ],
)
def test_versioning_modes(site, mode, state, versions, kept):
    site.configure(versioning=mode)
    for text in ("one", "two"):
        site.deliver("a", text)
        site.run()
    assert site.states() == {"a": ("UPDATED", state)}
    assert site.versions() == [("a", version) for version in versions]
    assert sorted(it.read_bytes() for it in site.stored() if it.name == "a") == kept
    assert len(site.stored()) == 2 * len(versions)


@pytest.mark.parametrize(
    ("decision", "state", "versions"),
    [("inc_version", "INGESTED", [1, 2]), ("REPLACE", "INGESTED", [2]), ("IGNORE", "IGNORED", [1])],
)
def test_a_decision_reaches_the_product(site, decision, state, versions):
    site.configure(versioning="MANUAL")
    for text in ("one", "two"):
        site.deliver("a", text)
        site.run()
    site.cli("decide", site.products()["a"]["requestId"], decision)
    assert site.states()["a"][1] == state
    assert site.versions() == [("a", version) for version in versions]


def test_a_replace_that_fails_leaves_the_earlier_version_whole(home):
    path = home.write("data.bin", "one")
    submit(home, sip("a", path))
    submit(home, sip("a", content(path, checksum="0" * 32)), versioningMode="REPLACE", status=1)
    assert home.restored("a") == {"data.bin": b"one"}
    home.cli("verify")


def test_failures_have_codes_leave_nothing_and_can_be_retried(site):
    good, late, wrong = site.write("good"), site.write("late"), site.write("wrong")
    requests = [sip("missing", good, late), sip("mismatch", good, wrong)]
    late.rename(site / "elsewhere")
    right = wrong.read_bytes()
    wrong.write_bytes(b"other")
    answers = submit(site, *requests, status=1)
    only_thumbnails = [{"pluginBusinessId": "Local", "targetTypes": ["THUMBNAIL"]}]
    answers += submit(site, sip("homeless", good), storages=only_thumbnails, status=1)
    codes = [it["errors"][0].partition(":")[0] for it in answers]
    assert codes == ["FILE_MISSING", "CHECKSUM_MISMATCH", "NO_STORAGE"]
    assert os.listdir(site / "archive") == [".dataprovider-storage"]

    (site / "elsewhere").rename(late)
    wrong.write_bytes(right)
    assert [it["state"] for it in site.json("retry", status=1)] == ["SUCCESS", "SUCCESS", "ERROR"]
    assert site.versions() == [("mismatch", 1), ("missing", 1)]


def test_replace_errors_drops_the_failed_requests_of_a_provider_id(home):
    submit(home, sip("a", home / "absent"), sip("b", home / "absent"), status=1)
    submit(home, sip("a"), replaceErrors=True)
    submit(home, sip("b"))
    assert [it["providerId"] for it in home.json("requests", "--state", "error")] == ["b"]


def test_files_go_to_each_storage_that_accepts_them(home):
    home.configure(site=TWO_STORAGES)
    small, edge, large = (
        home.write(name, "x" * size) for name, size in (("s", 9), ("e", 10), ("l", 11))
    )
    storages = [
        {"pluginBusinessId": "Local", "size": {"max": 10}, "targetTypes": ["RAWDATA"]},
        {"pluginBusinessId": "Cold", "size": {"min": 10}, "storePath": "/deep/down"},
    ]
    submit(home, sip("a", small, edge, large), storages=storages)
    assert [it.name for it in home.stored()] == ["e", "s"]
    assert home.stored_names("cold") == ["e", "l"]
    assert home.stored("cold") == home.stored("cold/deep/down")
    assert [it.suffix for it in home.stored("cold")].count(".json") == 1


def test_a_chain_may_leave_its_files_in_place(home):
    home.configure(reference="Tape")
    path = home.deliver("a")
    home.run()
    assert data_objects(home.aips()[0])[0]["locations"] == [
        {"url": path.as_uri(), "storage": "Tape"}
    ]
    assert home.stored_names() == []


def test_an_unchanged_file_is_reused_and_lives_as_long_as_a_version_needs_it(site):
    site.configure(WITH_NOTES)
    data = site.deliver("a.dat", "large")
    site.deliver("twin.dat", "large")
    site.run()
    data.unlink()
    site.deliver("a.txt", "notes")
    site.run()
    assert site.stored_names() == ["a.dat", "a.txt", "twin.dat"]
    first, _ = site.aips("--provider-id", "a")
    assert site.restored(first["id"]) == {"a.dat": b"large"}

    site.cli("delete", first["id"], status=2, answer="n\n")
    site.cli("delete", first["id"], answer="y\n")
    assert site.restored("a") == {"a.dat": b"large", "a.txt": b"notes"}
    site.cli("delete", "a", "--yes")
    assert site.stored_names() == ["twin.dat"]
    assert site.states()["a"][1] == "DELETED"

    site.deliver("a.dat", "again")
    site.run()
    assert site.versions("--provider-id", "a") == [("a", 3)]


def test_a_damaged_copy_is_not_reused(home):
    home.configure(WITH_NOTES)
    home.deliver("a.dat", "right")
    home.run()
    next(it for it in home.stored() if it.name == "a.dat").write_text("wrong")
    home.deliver("a.txt")
    home.run()
    assert home.restored("a")["a.dat"] == b"right"


def test_namesakes_do_not_collide(home):
    one, two = home.write("1/data", "one"), home.write("2/data", "two")
    submit(home, sip("both", one, two), sip("second", two))
    home.cli("get", "both", "--to", "out")
    assert [(home / "out" / it).read_text() for it in ("1/data", "2/data")] == ["one", "two"]
    home.write("out/data", "other")
    assert "already exists" in home.cli("get", "second", "--to", "out", status=1).err


def test_ingest_chains_and_models(home):
    home.write(
        "model.json",
        json.dumps({"required": ["orbit"], "properties": {"gain": {"type": "number"}}}),
    )
    enrich = [{"plugin": "tags", "tags": "NEW"}, {"plugin": "describe", "values": {"level": 2}}]
    strict = {"validate": ["require_rawdata", "unique_provider_id"], "enrich": enrich}
    home.configure(site={"ingest": {"chains": {"strict": strict}, "models": {"m": "model.json"}}})
    good = sip("a", home.write("data"), describe={"orbit": 1})
    sips = good, good, sip("empty", describe={"orbit": 1}), sip("odd", describe={"gain": "high"})
    first, again, empty, odd = submit(home, *sips, ingestChain="strict", model="m", status=1)
    assert [it["state"] for it in (first, again, empty, odd)] == [
        "SUCCESS",
        "ERROR",
        "DENIED",
        "DENIED",
    ]
    assert again["errors"][0].startswith("REJECTED: unique_provider_id")
    assert empty["errors"][0].startswith("REJECTED: require_rawdata")
    assert "MODEL_VIOLATION: sip.properties.descriptiveInformation.gain" in " ".join(odd["errors"])
    (aip,) = home.aips("--tag", "NEW")
    assert described(aip) == {"orbit": 1, "level": 2}


def test_a_link_out_of_the_scan_path_needs_a_read_root(home):
    (home / "incoming/link").symlink_to(home.write("outside/secret"))
    home.run(status=1)
    assert home.products()["link"]["error"].startswith("PATH_NOT_ALLOWED:")
    home.configure(site={"ingest": {"read_roots": "outside"}})
    assert home.json("restart-errors")[0]["ingested"] == 1


def test_only_regular_files_are_read(home):
    os.mkfifo(home / "pipe")
    answers = submit(home, sip("pipe", home / "pipe"), sip("folder", home / "incoming"), status=1)
    assert all("FILE_UNREADABLE" in it["errors"][0] for it in answers)


def test_the_catalogue_is_searched(site):
    def point(name, x, y, **members):
        return sip(name, geometry={"type": "Point", "coordinates": [x, y]}, **members)

    submit(
        site, point("paris", 2, 48, tags=["city", "old"]), point("fiji", 178, -17), categories=["A"]
    )
    across = sip("pacific", bbox=[170, -30, -170, 0], tags=["old"])
    submit(site, across, point("paris", 2, 48, tags=["city"]), session="second")

    def found(*filters):
        return sorted(f"{it['providerId']}{it['version']}" for it in site.json("aips", *filters))

    assert found() == ["fiji1", "pacific1", "paris2"]
    assert found("--tag", "old", "--tag", "city", "--all-versions") == ["paris1"]
    assert found("--category", "A") == ["fiji1"]
    assert found("--session", "second") == ["pacific1", "paris2"]
    assert found("--bbox", "0,40,10,50") == ["paris2"]
    assert found("--bbox=-175,-20,-172,-10") == ["pacific1"]
    assert found("--bbox", "175,-20,-175,-10") == ["fiji1", "pacific1"]
    assert found("--before", "2020-01-01") == []
    assert found("--after", "2020-01-01", "--chain", "client") == found()


def test_an_aip_sent_back_with_corrections_keeps_its_files(home):
    source = home.write("data", "only copy")
    submit(home, sip("a", source))
    source.unlink()
    (aip,) = home.aips()
    described(aip)["corrected"] = True
    own, other = submit(
        home, aip | {"id": "a"}, aip | {"id": "b"}, versioningMode="REPLACE", status=1
    )
    assert (own["state"], home.versions()) == ("SUCCESS", [("a", 2)])
    assert other["errors"][0].startswith("REFERENCE_INTO_ARCHIVE:")
    assert home.restored("a") == {"data": b"only copy"}
    assert len(data_objects(home.aips()[0])[0]["locations"]) == 1


def test_a_retry_does_not_let_old_content_replace_newer(home):
    old = sip("a", home.write("old"))
    (home / "old").rename(home / "aside")
    submit(home, old, versioningMode="REPLACE", status=1)
    submit(home, sip("a", home.write("new")))
    (home / "aside").rename(home / "old")
    home.cli("retry", status=1)
    assert list(home.restored("a")) == ["new"]


def test_a_request_that_trips_up_a_check_stops_no_other(home):
    home.write("model.json", json.dumps({"properties": {"a": {"multipleOf": 0.1}}}))
    home.configure(site={"ingest": {"models": {"m": "model.json"}}})
    answers = submit(home, sip("huge", describe={"a": 10**400}), sip("good"), model="m", status=1)
    assert [it["state"] for it in answers] == ["DENIED", "SUCCESS"]


def test_a_file_that_grows_during_its_deposit_is_not_recorded_with_a_wrong_size(home):
    home.plugin("""
        from dataprovider import Plugin, hookimpl
        class Finish(Plugin, name="finish"):
            @hookimpl
            def validate_sip(self, versions):
                open("data", "w").write("the whole file")
    """)
    home.configure(site={"ingest": {"chains": {"DefaultProcessingChain": {"validate": "finish"}}}})
    whole = sip("a", home.write("data", "the whole file"))
    home.write("data", "the")
    submit(home, whole, status=1)
    home.cli("retry")
    assert data_objects(home.aips()[0])[0]["fileSize"] == 14
