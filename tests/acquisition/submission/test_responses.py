"""What becomes of a product whose request fails, is denied or is ignored."""

import json

import pytest

pytestmark = pytest.mark.slow


def test_a_sip_file_whose_ref_looks_like_our_own_fails_alone(home):
    home.configure(sip="sip_file")
    ref = {"url": f"file://{home.folder}/incoming/work/sips/gone.json", "checksum": "0" * 32}
    lost = {"id": "lost", "ipType": "DATA", "ref": ref | {"algorithm": "MD5"}}
    home.deliver("lost.json", json.dumps(lost))
    home.deliver("sound.json", json.dumps({"id": "sound", "ipType": "DATA", "properties": {}}))
    (report,) = home.json("run", status=1)
    assert report["ingested"] == 1
    assert [it["error"].partition(":")[0] for it in report["failures"]] == ["FILE_MISSING"]


def test_a_delivery_after_ignored_is_sent_anew(home):
    home.configure(versioning="IGNORE")
    for content in ("bad", "good"):
        home.deliver("a", content)
        home.run()
    home.cli("delete", "a", "--yes")
    home.deliver("a", "good")
    home.run()
    assert home.restored("a") == {"a": b"good"}
