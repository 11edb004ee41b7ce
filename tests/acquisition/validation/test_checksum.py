"""A chain chooses its checksum, and no MIME type is made up."""

import hashlib
import json
import os

import pytest

from tests.support.home import WITH_NOTES
from tests.support.records import lose_the_database

pytestmark = pytest.mark.slow


def algorithms(home):
    objects = [it["dataObject"] for it in home.aips()[-1]["properties"]["contentInformations"]]
    return {it["filename"]: it["algorithm"] for it in objects}


@pytest.mark.parametrize("rules", [None, "no rule at all\n", "", "# only a comment\n"])
@pytest.mark.parametrize(
    "kind", [{}, {"mime_type": "text/plain", "validate": [{"plugin": "mime_type"}]}]
)
def test_no_type_is_made_up_when_libmagic_has_no_rules(home, rules, kind):
    home.configure({"files": {"data": {"paths": "incoming", **kind}}})
    home.deliver("a.txt", "plain words")
    if rules is not None:
        (home / "own").write_text(rules)
    home.environment["MAGIC"] = str(home / "own")
    said = f"libmagic cannot load its rules. MAGIC is set to '{home / 'own'}'"
    assert said in home.cli("check", status=1).out
    home.cli("run", status=1)
    assert said in home.json("files", "--failed")[0]["error"]
    assert not home.aips()
    del home.environment["MAGIC"]
    home.cli("restart-errors")
    assert "text/plain" in str(home.aips()[0])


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
    assert "checksum: must be MD5 with an external ingest" in home.cli("check", status=2).err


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
