"""The catalogue, as a scientist uses it."""

import csv
import io
import json
import re
import subprocess
import sys

import pytest
from PIL import Image
from playwright.sync_api import expect

from dataprovider.web.dashboard.catalogue import chart
from tests.support import people
from tests.support.browser import PHONE, button, check_the_layout, link, shows, sign_in
from tests.support.sips import content, sip, submit

PLACES = {"Fiji": [178, -18], "Samoa": [-172, -14], "Zambia": [28, -14]}
# Its bounding box holds much that it does not.
SWATH = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [42, 40], [40, 40], [0, 0]]]}


def public(home, **web):
    about = {"access": "public", "title": "Islands", "description": "Seen.", "licence": "CC0-1.0"}
    home.configure(site={"collections": {"client": about}, "web": web, "keep_deleted": "1d"})
    Image.new("RGB", (9, 9)).save(home / "look.png")
    sips = [
        sip(
            name,
            home.write(f"{name}.dat", name),
            geometry={"type": "Point", "coordinates": at},
            describe={"datetime": f"2024-0{month}-01", "orbit": 4 * month, "platform": "sat, 2a"},
        )
        for month, (name, at) in enumerate(PLACES.items(), 1)
    ]
    pictured = home / "Fiji.dat", content(home / "look.png", "THUMBNAIL")
    submit(home, *sips, sip("=swath", *pictured, geometry=SWATH))
    return home.web()


def names_on(answer):
    return re.findall(r'<a id="URN[^>]*>([^<]*)', answer.raise_for_status().text)


def test_with_no_token_a_product_is_found_by_place_and_month_and_downloaded(home, page):
    home.write("borders.json", json.dumps({"type": "LineString", "coordinates": [[1, 2], [3, 4]]}))
    address, asked = public(home, outlines="borders.json").base_url, []
    page.on("request", lambda it: asked.append(it.url))
    page.goto(f"{address}/catalogue")
    expect(page.locator(".about")).to_contain_text(re.compile("Islands.*CC0-1.0.*2024-01", re.S))
    shows(page, "The map shows all that have a place: 4")
    expect(page.locator("#map.has-backdrop")).to_be_visible()
    assert len(page.evaluate("getJson('/catalogue/static/coasts.json')")) > 1000
    expect(page.locator("img.thumbnail")).to_have_js_property("naturalWidth", 9)
    check_the_layout(page, "catalogue")

    def pixel(longitude, latitude):
        at = page.evaluate(f"map.latLngToContainerPoint([{latitude}, {longitude}])")
        corner = page.locator("#map").bounding_box()
        return corner["x"] + at["x"], corner["y"] + at["y"]

    page.evaluate("void map.setView([-15, 180], 1, {animate: false})")
    page.mouse.click(*pixel(188, -14))
    expect(page.locator(".leaflet-popup a[href*=products]")).to_have_text("Samoa")
    button(page, "Draw a box").click()
    for corner, press in (((170, -5), page.mouse.down), ((195, -25), page.mouse.up)):
        page.mouse.move(*pixel(*corner))
        press()
    shows(page, "2 products")
    link(page, "2024-02-01: 1").click()
    shows(page, "1 product\n")
    page.go_back()
    shows(page, "2 products")
    expect(page.get_by_label("Observed")).to_have_value("")
    page.get_by_label("Observed").fill("2024-01")
    page.keyboard.press("Enter")
    shows(page, "1 product\n")
    link(page, "Fiji").click()
    check_the_layout(page, "public-product")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download (").press("Enter")
    assert download.value.path().read_text() == "Fiji"
    assert all(it.startswith((str(address), "data:")) for it in asked)


def test_a_swipe_scrolls_the_page_and_tiles_are_used_if_set(home, page):
    web, tiles = public(home, tiles="http://localhost:9/{z}/{x}/{y}.png"), []
    page.route("http://localhost:9/**", lambda it: (tiles.append(it), it.abort()))
    page.set_viewport_size(PHONE)
    sign_in(page, web, "/ui/archive")
    shows(page, "The map shows all")
    page.locator("#map").scroll_into_view_if_needed()
    area, before = page.locator("#map").bounding_box(), page.evaluate("scrollY")
    touch = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
        at = [{"x": 200, "y": area["y"] + 200 - 20 * step}] * (kind != "touchEnd")
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": at})
    page.wait_for_timeout(300)
    assert page.evaluate("scrollY") > before + 50
    assert tiles


@pytest.mark.slow
def test_boxes_meet_footprints_and_conditions_are_understood_or_refused(site):
    nobody = people.client(public(site))
    for query, expected in (
        ({}, ["=swath", "Zambia", "Samoa", "Fiji"]),
        ({"sort": "observed"}, ["Fiji", "Samoa", "Zambia", "=swath"]),
        ({"observed": "20240201"}, ["Samoa"]),
        ({"bbox": "0,30,10,40"}, []),
        ({"bbox": "15,15,25,25"}, ["=swath"]),
        ({"bbox": "170,-20,190,0"}, ["Samoa", "Fiji"]),
        ({"where": 'platform="Sat, 2a", orbit>4'}, ["Zambia", "Samoa"]),
        ({"where": "orbit >= 8 and orbit < 12"}, ["Samoa"]),
    ):
        assert names_on(nobody.get("/catalogue", params=query)) == expected, query
    for text, told in (
        *((it, "is not understood") for it in ("orbit", "a=1 b=2", "a!=1", "a=1 or 2", 'a="b')),
        ("orbti>4", "has a value named orbti"),
    ):
        assert told in nobody.get("/catalogue", params={"where": text}).text, text


@pytest.mark.slow
def test_results_are_taken_away_as_urls_csv_and_python(home):
    nobody = people.client(public(home))
    query = {"where": "orbit>4", "observed": "2024", "bbox": "170,-20,-170,0"}
    (url,) = nobody.get("/catalogue/urls.txt", params=query).text.split()
    assert nobody.get(url).text == "Samoa"
    rows = list(csv.DictReader(io.StringIO(nobody.get("/catalogue/products.csv").text)))
    assert [(it["product"], it["west"]) for it in rows[:2]] == [
        ("'=swath", "0.0"),
        ("Zambia", "28.0"),
    ]
    shown = re.search('id="python">(.*?)</pre>', nobody.get("/catalogue", params=query).text, re.S)
    lines = shown[1].replace("&#39;", "'").replace("&gt;", ">")
    done = subprocess.run([sys.executable, "-c", lines], capture_output=True, text=True)
    assert [it.split()[0] for it in done.stdout.splitlines()] == ["Samoa-V1"], done.stderr


@pytest.mark.slow
def test_versions_say_what_changed_and_a_withdrawn_one_leads_on(site):
    nobody = people.client(public(site))
    submit(site, sip("Fiji", site.write("Fiji.dat", "mended"), describe={"orbit": 5}))
    old, new = (f"/catalogue/products/{it['id']}" for it in site.aips("--provider-id=Fiji"))
    assert re.search(
        r"Fiji.dat</td>.*4 bytes.*6 bytes.*orbit</td>.*4.*5", nobody.get(new).text, re.S
    )
    assert "superseded" in nobody.get(old).text
    assert "superseded" not in nobody.get("/catalogue/products/Fiji").text
    for name in ("Fiji", "Fiji-V1", "Fiji-V2"):
        item = nobody.get(f"/stac/collections/client/items/{name}").json()
        assert item["id"] == (name if "-" in name else "Fiji-V2")
    site.cli("delete", old.rpartition("/")[2], "--yes", "--reason", "a private reason")
    gone = nobody.get(old)
    assert (gone.status_code, new in gone.text, "private" in gone.text) == (410, True, False)
    site.cli("edit", "Fiji", "Samoa", "--release-date=2099-01-01", "--yes")
    site.cli("delete", "Samoa", "--yes")
    assert {nobody.get(it).status_code for it in (old, new, "/catalogue/products/Samoa")} == {404}


@pytest.mark.slow
def test_a_folders_preview_is_shown_and_all_its_files_are_reached(home):
    home.configure(files={"data": {"paths": ["incoming"], "folders": "*.SAFE"}})
    for number in range(230):
        home.deliver(f"a.SAFE/data/{number:03}")
    Image.new("RGB", (9, 9)).save(image := io.BytesIO(), "PNG")
    home.deliver("a.SAFE/preview/quick-look.png", image.getvalue())
    home.run()
    web = home.web()
    last = web.get("/catalogue/products/a.SAFE?page=2").text
    assert "a.SAFE/data/229" in last
    assert "a.SAFE/data/199" not in last
    assert 'class="preview"' in last
    assert web.get("/ui/aips/a.SAFE/thumbnail").headers["content-type"] == "image/png"


def test_a_long_product_does_not_keep_the_chart_from_narrowing():
    assert chart.bars({-40_000: 1, 2: 1}, since=86_400) == [("1970-01-02", 1), ("1970-01-03", 1)]


@pytest.mark.slow
def test_a_scene_on_the_antimeridian_is_one_shape_and_is_found_by_its_minute(home):
    values = {"datetime": "2024-06-01T14:34:35Z"}
    submit(home, sip("a", bbox=[179, 0, -179.5, 1], describe=values))
    web = home.web()
    (feature,) = web.get("/catalogue/footprints?observed=2024-06-01 14:34").json()["features"]
    assert {x for x, _ in feature["geometry"]["coordinates"][0]} == {179, 180.5}


@pytest.mark.parametrize(
    ("last_day", "first_bar", "count"),
    [(3, "1970-01-01", 4), (100, "1970-01", 4), (3000, "1970", 9), (30_000, "1970/1971", 42)],
)
def test_the_chart_takes_the_finest_unit_that_fits(last_day, first_bar, count):
    bars = chart.bars({0: 2, last_day: 3, None: 9})
    assert (bars[0], len(bars), bars[-1].matches) == ((first_bar, 2), count, 3)
