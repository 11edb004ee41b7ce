import hashlib
import json
import subprocess
import sys
from pathlib import Path

import pystac
import pytest
from pystac.validation import JsonSchemaSTACValidator

from tests.support.sips import content, sip, submit

SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 1], [0, 1], [0, 0]]]}
PERIOD = {"period": {"from": "2020-01-01T00:00:00+01:00", "to": "2020-01-02"}}


@pytest.fixture
def archive(home):
    for name in ("plain", "day/50% é\nof it"):
        home.deliver(name)
    home.run()
    files = (
        home.write("1/data", "one"),
        content(home.write("2/data", "two"), "THUMBNAIL", "SHA-256"),
    )
    online = content(home / "far", locations=[{"storage": "web", "url": "https://example.org/far"}])
    both = {"type": "GeometryCollection", "geometries": [SQUARE]}
    submit(
        home,
        sip("../map", *files, geometry=SQUARE, describe=PERIOD),
        sip("far", online, geometry=both),
    )
    return home


def test_bags_are_valid_and_hold_their_aip(archive):
    archive.cli("export", "bagit", "--to", "bags")
    archive.cli("export", "bagit", "--to", "bags")
    bags = sorted((archive / "bags").iterdir())
    subprocess.run([Path(sys.executable).with_name("bagit.py"), "--validate", *bags], check=True)
    inside = {json.loads((bag / "aip.json").read_text())["id"] for bag in bags}
    assert inside == {aip["id"] for aip in archive.aips()}
    assert (archive / "bags/plain-V1/data/plain").read_bytes() == (
        archive / "incoming/plain"
    ).read_bytes()


def test_a_damaged_file_gives_no_bag_and_stops_no_other(archive):
    next(it for it in archive.stored() if it.name == "plain").write_text("rot")
    assert (
        "no intact copy"
        in archive.cli("export", "bagit", "--to", "bags", "--chain", "inbox", status=1).err
    )
    assert len(list((archive / "bags").iterdir())) == 1


def test_a_stac_catalogue_is_valid_wherever_it_is_moved(archive):
    archive.cli("export", "stac", "--to", "stac", "--start", "period.from", "--end", "period.to")
    moved = (archive / "stac").rename(archive / "moved")
    catalogue, validator = (
        pystac.Catalog.from_file(moved / "catalog.json"),
        JsonSchemaSTACValidator(),
    )
    assert [it.id for it in catalogue.get_collections()] == ["inbox", "client"]
    items = {it.properties["title"]: it for it in catalogue.get_items(recursive=True)}
    assert len(items) == 4
    for it in (catalogue, *catalogue.get_collections(), *items.values()):
        document = json.loads(Path(it.get_self_href()).read_text())
        validator.validate_core(document, it.STAC_OBJECT_TYPE, "1.1.0")

    item = items["../map"]
    assert (item.geometry, item.bbox) == (SQUARE, [0, 0, 2, 1])
    assert item.properties["start_datetime"] == "2019-12-31T23:00:00Z"
    assert items["plain"].properties["datetime"] == items["plain"].properties["created"]
    thumbnail = item.assets["thumbnail"]
    assert Path(thumbnail.get_absolute_href()).read_text() == "two"
    assert thumbnail.extra_fields == {
        "file:size": 3,
        "file:checksum": "1220" + hashlib.sha256(b"two").hexdigest(),
    }
    assert items["far"].assets["rawdata"].href == "https://example.org/far"
