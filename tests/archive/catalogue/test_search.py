"""The catalogue finds AIPs by time, place, value and name."""

import json
import random

import pytest
import shapely

from dataprovider.db import queries
from tests.support import faults
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow


def polygon(*corners):
    return {"type": "Polygon", "coordinates": [[list(it) for it in (*corners, corners[0])]]}


def box(west, south, east, north):
    return polygon((west, south), (east, south), (east, north), (west, north))


def names(home, *filters):
    return sorted(aip["providerId"] for aip in home.json("aips", *filters))


def find_nothing_by_its_ids():
    faults.inject(queries, "MANY", 1)


def test_by_the_time_of_observation(site):
    times = {
        "day": {"datetime": "2024-06-01"},
        "noon": {"datetime": "2024-06-01T14:00:00+02:00"},
        "years": {"start_datetime": "1859-12-01T00:00:00Z", "end_datetime": "2024-05-31"},
        "until": {"end_datetime": "2010-08-01Z"},
        "never": {"datetime": "last Tuesday"},
    }
    submit(site, *(sip(name, describe=values) for name, values in times.items()))
    for asked, expected in {
        "2024": ["day", "noon", "years"],
        "2024-06": ["day", "noon"],
        "2024-06-01T12:00:00Z": ["day", "noon"],
        "2024-06-01T23:00Z/..": ["day"],
        "../2010-07": ["years"],
        "2010/2011": ["until", "years"],
        "2024-06-02": [],
    }.items():
        assert names(site, "--observed", asked) == expected, asked
    assert len(site.json("aips", "--observed", "2024-06", prepare=find_nothing_by_its_ids)) == 2
    for wrong in ("01/02/2024", "2024/06/01", "2024/06", "2025/2024", "2024-13", "soon"):
        assert wrong in site.cli("aips", "--observed", wrong, status=2).err


def test_by_value_name_and_tag(site):
    values = {"orbit": 12, "cloud": -0.5, "site": {"name": "Sète"}, "bands": ["a", "b"], "ok": True}
    submit(
        site,
        sip(
            "Été",
            site.write("Crème 100%.nc"),
            describe=values | {"day": "2024-06-01T10:00Z"},
            tags=["Océan"],
        ),
        sip("other", describe={"orbit": "9", "cloud": 30, "id": 2**60 + 1}),
    )
    for filters, expected in {
        "--where orbit=12.0": ["Été"],
        "--where orbit<10": ["other"],
        "--where orbit>=9 --where cloud<0": ["Été"],
        "--where orbit>12": [],
        "--where site.name=SETE --where bands=b --where ok=true": ["Été"],
        "--where day=2024-06-01 --where day>2023": ["Été"],
        "--where day>2024-06": [],
        f"--where id={2**60 + 1}": ["other"],
        f"--where id={2**60}": [],
        "--name ETE": ["Été"],
        "--name creme": ["Été"],
        "--name %": ["Été"],
        "--tag ocean": ["Été"],
    }.items():
        assert names(site, *filters.split()) == expected, filters
    assert "KEY=VALUE" in site.cli("aips", "--where", "orbit", status=2).err
    site.cli("delete", "Été", "--yes")
    assert names(site, "--all-versions", "--where", "orbit>0") == ["other"]


SHAPES = {
    "fiji": polygon((179.3, -15), (-179.7, -15), (-179.7, -16), (179.3, -16)),
    "cut": {
        "type": "MultiPolygon",
        "coordinates": [box(179, 0, 180, 1)["coordinates"], box(-180, 0, -179, 1)["coordinates"]],
    },
    "pole": polygon((0, 80), (90, 80), (180, 80), (-90, 80)),
    "band": box(-180, 30, 180, 31),
    "wide": box(-170, -60, 170, -20),
    "wedge": polygon((0, 0), (10, 0), (10, 10)),
    "bow": polygon((40, 40), (42, 42), (42, 40), (40, 42)),
}


def test_shapes_are_stored_as_sent_and_found_where_they_are(site):
    naive = sip("naive", geometry=SHAPES["fiji"], bbox=[-179.7, -16, 179.3, -15])
    submit(site, naive, *(sip(name, geometry=shape) for name, shape in SHAPES.items()))
    assert site.aips("--provider-id", "fiji")[0]["geometry"] == SHAPES["fiji"]
    for asked, expected in {
        "28,-16,29,1": [],
        "-179.9,-16,-179.8,1": ["cut", "fiji", "naive"],
        "170,29,-170,90": ["band", "pole"],
        "0,90,0,90": ["pole"],
        "0,-40,2,9": ["wedge", "wide"],
    }.items():
        assert names(site, "--bbox", asked) == expected, asked
    for shape, expected in (
        (box(1, 8, 2, 9), []),
        (box(8, 1, 9, 2), ["wedge"]),
        (box(179, -17, 181, -14), ["fiji", "naive"]),
    ):
        features = [{"type": "Feature", "geometry": shape}]
        site.write("area", json.dumps({"features": features}).encode("utf-16"))
        assert names(site, "--intersects", "area") == expected

    site.cli("export", "stac", "--to", "stac")
    items = [json.loads(it.read_text()) for it in site.folder.glob("stac/*/*/*.json")]
    exported = {it["id"]: shapely.geometry.shape(it["geometry"]) for it in items}
    assert [it.is_valid for it in exported.values()] == [True] * 8
    assert exported["fiji-V1"].area == pytest.approx(1)


def test_the_index_finds_what_a_look_at_each_finds(site):
    chance = random.Random(17)

    def any_box():
        size = chance.choice([0, 0.01, 1, 20, 170, 359])
        west = chance.choice([-180, 179.5, chance.uniform(-180, 180)])
        south = chance.choice([-90, 89.5, chance.uniform(-90, 90)])
        return [west, south, (west + size + 180) % 360 - 180, min(south + size, 90)]

    def meet(one, other):
        def spans(it):
            return [(it[0], it[2])] if it[0] <= it[2] else [(it[0], 180), (-180, it[2])]

        across = any(a <= d and c <= b for a, b in spans(one) for c, d in spans(other))
        return across and one[1] <= other[3] and other[1] <= one[3]

    boxes = {str(number): any_box() for number in range(300)}
    submit(site, *(sip(name, bbox=it) for name, it in boxes.items()))
    api = site.web("web")
    for asked in (any_box() for _ in range(60)):
        page = api.post("/aips?size=300", json={"bbox": asked}).json()["content"]
        found = {it["content"]["providerId"] for it in page}
        assert found == {name for name, it in boxes.items() if meet(it, asked)}, asked


def test_the_api_get_and_the_exports_take_the_same_filters(home):
    values = {"datetime": "2024-06-01", "orbit": 1, "platform": "demo"}
    bands = [home.write(f"S_1_{it}", it) for it in ("B1.tif", "B2.tif")]
    submit(
        home,
        sip("a", *bands, describe=values, geometry=box(0, 0, 1, 1), tags=["Océan"]),
        sip("b", home.write("b/S_1_B1.tif", "other"), describe={"orbit": 2}),
    )
    api = home.web("web")
    for search in (
        {"observed": "2024-06"},
        {"where": ["orbit<2"]},
        {"name": "b2"},
        {"intersects": box(1, 1, 2, 2)},
        {"tags": {"values": ["OCEAN"], "ignoreCase": True}},
    ):
        (found,) = api.post("/aips", json=search).json()["content"]
        assert found["content"]["providerId"] == "a"
    assert api.post("/aips", json={"intersects": {"type": "Point"}}).is_client_error

    assert len(home.json("get", "--observed", "2024", "--to", "one")) == 2
    home.cli("get", "a", "b", "--to", "both")
    assert (home / "both/b-V1/S_1_B1.tif").read_text() == "other"
    assert "No AIP matches" in home.cli("get", "--observed", "1999", "--to", "x", status=2).err
    home.cli("get", "--to", "x", status=2)

    assert "1 item with no time" in home.cli("export", "stac", "--to", "stac").err
    item = json.loads((home / "stac/client/a-V1/a-V1.json").read_text())
    assert list(item["assets"]) == ["B1.tif", "B2.tif"]
    assert item["properties"]["end_datetime"] == "2024-06-01T23:59:59.999Z"
    assert item["properties"]["platform"] == "demo"
    refused = home.cli("export", "stac", "--to", "x", "--datetime", "datetme", status=2)
    assert "Did you mean datetime?" in refused.err
    assert not (home / "x").exists()
