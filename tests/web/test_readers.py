"""The archive as its readers have it: the STAC API, zips, and the read token."""

import io
import json
import math
import os
import re
import subprocess
import sys
import zipfile

import httpx
import numpy
import pystac_client
import pytest
import rasterio

from tests.support import stac_validation
from tests.support.home import TOKEN
from tests.support.sips import content, sip, submit
from tests.support.trees import tree_of

pytestmark = pytest.mark.slow

READ = {"Authorization": "Bearer only-to-read"}


def square(west, south, east, north):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {"type": "Polygon", "coordinates": [ring]}


def scene(home, number, name=None, **members):
    """That of day N of June lies at longitude N."""
    when = {"datetime": f"2024-06-{number:02}T12:00:00Z"}
    file = home.write(f"scenes/{number} é#", f"scene {number}")
    members = {"geometry": square(number, 0, number + 0.5, 1)} | members
    return sip(name or f"s{number:02}", file, describe=when, **members)


def opened(home, **options):
    home.environment["DATAPROVIDER_READ_TOKEN"] = "only-to-read"
    web = home.web("web", **options)
    web.headers.update(READ)
    return web


def titles(web, **search):
    client = pystac_client.Client.open(f"{web.base_url}/stac", headers=READ)
    return [it["properties"]["title"] for it in client.search(**search).items_as_dicts()]


def test_a_client_finds_by_time_place_and_name_and_pages_while_products_arrive(site):
    triangle = {"type": "Polygon", "coordinates": [[[50, 0], [60, 0], [50, 10], [50, 0]]]}
    fiji = scene(site, 21, "Fiji/é 1", geometry=square(177, -19, -179, -16))
    submit(site, *(scene(site, it) for it in range(1, 8)), scene(site, 20, geometry=triangle), fiji)
    site.deliver("undated")
    site.run()
    web = opened(site)
    for method in ("GET", "POST"):
        for search, found in (
            ({"datetime": "2024-06-02/2024-06-04"}, ["s04", "s03", "s02"]),
            ({"datetime": "2025-01-01T00:00:00Z/.."}, ["undated"]),
            ({"bbox": [2.2, 0, 4.2, 1], "sortby": "+id"}, ["s02", "s03", "s04"]),
            ({"bbox": [179, -20, -170, 0]}, ["Fiji/é 1"]),
            ({"bbox": [58, 8, 59, 9]}, []),
            ({"intersects": square(51, 1, 52, 2)}, ["s20"]),
            ({"ids": ["s01-V1", "s02-V2", "none"]}, ["s01"]),
            ({"collections": ["inbox"]}, ["undated"]),
            ({"sortby": ["-collection", "datetime"], "max_items": 3}, ["undated", "s01", "s02"]),
        ):
            assert titles(web, method=method, limit=2, **search) == found, (method, search)

    page = web.get("/stac/collections/client/items?limit=2").json()
    far = page["features"][0]
    assert web.get(next(it["href"] for it in far["links"] if it["rel"] == "self")).json() == far
    part = web.get(far["assets"]["rawdata"]["href"], headers={"Range": "bytes=6-"})
    assert (part.status_code, part.text) == (206, "21")
    submit(site, scene(site, 25), scene(site, 6, tags=["again"]))
    following = web.get(next(it["href"] for it in page["links"] if it["rel"] == "next")).json()
    assert [it["id"] for it in following["features"]] == ["s07-V1", "s06-V2"]
    assert web.get("/stac/collections/client").json()["extent"] == {
        "spatial": {"bbox": [[1, -19, -179, 10]]},
        "temporal": {"interval": [["2024-06-01T12:00:00Z", "2024-06-25T12:00:00Z"]]},
    }


def test_many_matches_are_paged_as_few_are(site):
    file = site.write("shared", "values")
    when = ({"datetime": f"2024-06-01T00:{it // 60:02}:00Z"} for it in range(1100))
    submit(site, *(sip(f"p{number}", file, describe=it) for number, it in enumerate(when)))
    web = opened(site)
    found = titles(web, limit=400, datetime="2024-06-01", collections=["client"])
    assert sorted(found) == sorted(f"p{number}" for number in range(1100))


def test_the_validator_passes_every_class_that_is_declared(home):
    submit(home, *(scene(home, it) for it in range(1, 29)))
    web = opened(home)
    where = json.dumps(square(2, 0, 5, 1))
    arguments = [f"{web.base_url}/stac", "only-to-read", "client", where]
    command = [sys.executable, stac_validation.__file__, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr[-3000:]


def test_a_filter_has_comparisons_and_refuses_the_rest_by_name(site):
    when = {"datetime": "2024-06-01T10:00:00Z"}
    values = {"a": {"orbit": 1, "sky": "it's clear"} | when, "b": {"orbit": 12}, "c": {}}
    submit(site, *(sip(name, describe=own) for name, own in values.items()))
    web = opened(site)

    def found(text):
        return web.get("/stac/search", params={"filter": text, "sortby": "id"})

    for text, expected in {
        "orbit >= 1 AND (9 < orbit)": "b",
        "orbit <> 1": "b",
        "sky = 'it''s clear' and collection = 'client'": "a",
        "datetime = TIMESTAMP('2024-06-01T10:00:00Z')": "a",
        "datetime > DATE('2024-06-01') AND id <> 'c-V1'": "b",
    }.items():
        assert "".join(it["id"][0] for it in found(text).json()["features"]) == expected, text
    for text, named in {
        "orbit = 1 OR orbit = 2": "OR is not",
        "sky LIKE 'a%'": "LIKE is not",
        "CASEI(sky) = 'a'": "CASEI is not",
        "orbit >": "not CQL2",
        "(" * 30 + "orbit = 1" + ")" * 30: "brackets",
    }.items():
        assert (found(text).status_code, named in found(text).text) == (400, True), text
    assert titles(web, filter="orbit > 0", limit=1) == ["b", "a"]
    queryables = web.get("/stac/collections/client/queryables").json()["properties"]
    assert queryables["orbit"] == {"type": "number"}


def test_gdal_opens_a_search_as_a_mosaic_and_a_cog_has_its_type(home):
    home.configure(sip="read_metadata")
    for number, driver in enumerate(("COG", "GTiff")):
        grid = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 90 * number, 0, -10, 5e6)}
        path = home / "incoming" / driver
        with rasterio.open(path, "w", driver, 9, 9, 1, dtype="uint8", **grid) as image:
            image.write(numpy.full((1, 9, 9), 7, "uint8"))
    home.run()
    found = opened(home).get("/stac/search?sortby=id&bbox=-180.5,-90,180.5,90")
    types = [it["assets"]["rawdata"]["type"] for it in found.json()["features"]]
    assert ["profile=cloud-optimized" in it for it in types] == [True, False]
    with (
        rasterio.Env(GDAL_HTTP_HEADERS=f"Authorization: {READ['Authorization']}"),
        rasterio.open(f'STACIT:"{home.write("items.json", found.content)}"') as image,
    ):
        assert (image.shape, image.read().sum()) == ((9, 18), 7 * 9 * 18)


def test_no_entry_of_a_zip_leads_out_where_a_backslash_separates_folders(home):
    home.deliver("a\\..\\..\\x")
    home.run()
    content = opened(home).get(f"/aips/{home.aips()[0]['id']}/zip").content
    assert zipfile.ZipFile(io.BytesIO(content)).namelist() == ["a%5C..%5C..%5Cx"]


def test_rasterio_opens_an_asset(home):
    (home / "incoming").mkdir(exist_ok=True)
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 5, 0, -0.1, 50)}
    with rasterio.open(home / "map.tif", "w", "GTiff", 9, 9, 1, dtype="uint8", **grid) as image:
        image.write(numpy.full((1, 9, 9), 7, "uint8"))
    submit(home, sip("map", home / "map.tif"))
    (item,) = opened(home).get("/stac/search").json()["features"]
    with (
        rasterio.Env(GDAL_HTTP_HEADERS=f"Authorization: {READ['Authorization']}"),
        rasterio.open(item["assets"]["rawdata"]["href"]) as image,
    ):
        assert image.read().sum() == 7 * 81


def test_the_read_token_opens_the_readers_routes_alone_and_shows_no_path(home):
    home.deliver("a")
    home.run()
    here = content(home / "b", locations=[{"storage": "disk", "url": (home / "b").as_uri()}])
    submit(home, sip("b", here))
    web, allowed = opened(home), set()
    document = web.get("/openapi.json", headers={"Authorization": f"Bearer {TOKEN}"}).json()
    routes = [(method, path) for path, own in document["paths"].items() for method in own]
    for method, path in (*routes, ("get", "/"), ("get", "/ui/archive"), ("get", "/openapi.json")):
        address = re.sub(r"{\w+}", "a", path.replace("{collection_id}", "inbox"))
        answer = web.request(method, address, json={})
        assert str(home.folder) not in answer.text, path
        if answer.status_code != 403:
            allowed.add(path)
    downloads = {f"/aips/{{aip_id}}/{it}" for it in ("download", "zip", "files/{filename}")}
    assert {it for it in allowed if not it.startswith("/stac")} == {
        *downloads,
        "/metrics",
        "/health",
    }
    assert str(home.folder) not in web.get("/aips/b/download").text
    assert web.get("/chains/aips/a/files/start").status_code == 404
    (home / "archive").rename(home / "away")
    refusal = web.get("/aips/a/zip")
    assert refusal.status_code == 503
    assert str(home.folder) not in refusal.text


def test_a_bad_search_is_refused_with_its_cause(home):
    turns = (2 * math.pi * it / 6000 for it in (*range(6000), 0))
    huge = [[round(math.cos(it), 6), round(math.sin(it), 6)] for it in turns]
    bow_tie = [[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]
    web = opened(home)
    assert web.get("/stac/search?bbx=0,0,1,1").status_code == 400
    for search, cause in (
        ({"intersects": {"type": "Polygon", "coordinates": [huge]}}, "5,000 positions"),
        ({"intersects": {"type": "Polygon", "coordinates": [bow_tie]}}, "Self-intersection"),
        ({"intersects": {"type": "Point", "coordinates": [0, 95]}}, "within 90"),
        ({"intersects": {"type": "Blob"}}, "geometry type"),
        ({"intersects": {"type": "MultiPoint", "coordinates": []}}, "intersects"),
        ({"bbox": [0, 5, 1, 4]}, "not a box"),
        ({"datetime": "2024-06-01"}, "datetime"),
        ({"sortby": [{"field": "datetim"}]}, "datetime"),
        ({"token": "WzFd"}, "token"),
        ({"limit": 0}, "limit"),
        ({"query": {"platform": {"eq": "a"}}}, "query"),
    ):
        answer = web.post("/stac/search", json=search)
        assert (answer.status_code, cause in answer.json()["description"]) == (400, True), cause


def test_links_follow_a_proxy_and_only_listed_origins_may_read(home):
    home.configure(site={"web": {"cors_origins": ["https://browser.example.org"]}})
    submit(home, scene(home, 1), scene(home, 2))
    web = opened(home)
    proxied = {"Proto": "https", "Host": "example.org", "Prefix": "/data/"}
    headers = {f"X-Forwarded-{key}": value for key, value in proxied.items()}
    for path in ("", "/collections", "/search?limit=1"):
        links = re.findall(r'"href":"([^"]+)', web.get(f"/stac{path}", headers=headers).text)
        assert {it[:25] for it in links} == {"https://example.org/data/"}

    def is_allowed(origin, path):
        asking = {
            "Access-Control-Request-Method": "GET",
            "Access-Control-Request-Headers": "authorization",
        }
        answer = httpx.options(
            f"{web.base_url}{path}", headers=asking | {"Origin": origin}, trust_env=False
        )
        return answer.headers.get("access-control-allow-origin") == origin

    assert is_allowed("https://browser.example.org", "/stac/search")
    assert not is_allowed("https://other.example.org", "/stac/search")
    assert not is_allowed("https://browser.example.org", "/chains")


def test_a_zip_is_the_products_tree_and_is_cut_off_at_damage(home):
    home.configure({"files": {"data": {"paths": ["incoming"], "folders": "*.SAFE"}}})
    for name in ("a", "deep/er/é b", "deep/z"):
        home.deliver(f"p.SAFE/{name}")
    home.deliver("p.SAFE/nothing", "")
    (home / "incoming/p.SAFE/empty").mkdir()
    for folder, *_ in os.walk(home / "incoming"):
        os.utime(folder, (1e9, 1e9))
    home.run()
    web = opened(home)
    zipfile.ZipFile(io.BytesIO(web.get("/aips/p.SAFE/zip").content)).extractall(home / "out")
    assert tree_of(home / "out") == home.restored_tree("p.SAFE") == tree_of(home / "incoming")

    next(it for it in home.stored() if it.name == "z").write_text("rot")
    with pytest.raises(httpx.RemoteProtocolError):
        web.get("/aips/p.SAFE/zip")
    assert home.json("status")[0]["damaged"] == 1
    assert web.get("/aips/p.SAFE/zip").status_code == 503


def test_new_versions_of_one_time_keep_their_places(home):
    def deliver(text):
        file, when = home.write("file", text), {"datetime": "2001-01-01T00:00:00Z"}
        submit(home, *(sip(name, file, describe=when) for name in "abc"))

    deliver("first")
    web = opened(home)
    links = web.get("/stac/search?limit=1").json()["links"]
    deliver("second")
    rest = web.get(next(it["href"] for it in links if it["rel"] == "next")).json()
    assert [it["id"] for it in rest["features"]] == ["b-V2"]


@pytest.mark.parametrize("text", ["junk", "[]", json.dumps(square(5e5, 4e6, 6e5, 5e6))])
def test_check_names_outlines_that_cannot_be_drawn(home, text):
    home.configure(site={"web": {"outlines": str(home.write("coasts.json", text))}})
    assert "web.outlines" in home.cli("check", status=2).err
