import json
import re
import shutil
from itertools import product

import pytest
from axe_playwright_python.sync_playwright import Axe
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.support.commands import wait_for
from tests.support.days import a_month_but_for, day
from tests.support.home import GATE, ONE_KIND, TOKEN
from tests.support.sips import collection, content, sip, submit

pytestmark = pytest.mark.server

SECTIONS = ("/ui/ingest", "/ui/archive", "/ui/storages", "/")
HOSTILE = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

expect.set_options(timeout=45_000)


@pytest.fixture
def page():
    chromium = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not chromium:
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[*QUIET, LOOPBACK_ONLY])
        page, surprises = browser.new_page(), []
        page.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", surprises.append)
        page.on("console", lambda it: "Content Security" in it.text and surprises.append(it.text))
        yield page
        browser.close()
    assert surprises == []


def test_an_operators_day(home, page):
    home.plugin(GATE)
    home.configure(sip="gate", versioning="MANUAL")
    home.write("broken", "b")
    home.deliver("a", "one")
    home.deliver("b")
    page.goto(str(home.web().base_url))
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")

    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text("Needs attention")).to_be_visible()
    page.get_by_role("link", name="inbox").click()
    expect(page.locator(".cause")).to_contain_text("the calibration table is missing")
    (home / "broken").unlink()
    page.get_by_role("button", name="Restart errors").click()
    expect(page.get_by_role("link", name="INGESTED 2")).to_be_visible()

    home.deliver("a", "two")
    page.get_by_role("button", name="Run").click()
    page.get_by_role("link", name="Ingest", exact=True).click()
    page.get_by_role("button", name="Keep both").click()
    expect(page.get_by_role("link", name="V2")).to_be_visible()

    page.get_by_role("link", name="Archive").click()
    page.get_by_label("Part of a name").fill("a")
    page.keyboard.press("Enter")
    expect(page.locator("tbody tr")).to_have_count(1)
    with page.expect_download() as download:
        page.locator("a[href*='/files/']").click()
    assert download.value.path().read_text() == "two"

    page.get_by_role("link", name="Ingest").click()
    upload = home.write("upload.json", json.dumps(collection(sip("by hand"), {"id": "bad"})))
    page.get_by_label("SIP collection").set_input_files(upload)
    page.get_by_role("button", name="Upload").click()
    expect(page.get_by_text("1 granted, 1 denied")).to_be_visible()


def test_a_hostile_name_is_text_on_every_page_and_fits_a_phone(home, page):
    home.configure(site={"chains": {HOSTILE: ONE_KIND | {"settle": 0}}})
    home.deliver(HOSTILE)
    home.run("--session", HOSTILE)
    Image.new("RGB", (9, 9)).save(home / "look.png")
    point = {"type": "Point", "coordinates": [1, 2]}
    preview = content(home / "look.png", "THUMBNAIL")
    described = sip(HOSTILE, preview, tags=[HOSTILE], describe={HOSTILE: HOSTILE}, geometry=point)
    submit(home, described, sip("x", home / HOSTILE), status=1)
    address = home.web().base_url
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"{address}/login?token={TOKEN}")
    pages = [
        "/",
        "/ui/chains/1",
        "/ui/products/1",
        "/ui/ingest",
        "/ui/archive",
        f"/ui/chains/{HOSTILE}x",
    ]
    for path in [*pages, *(f"/ui/aips/{aip['id']}" for aip in home.aips())]:
        page.goto(f"{address}{path}")
        expect(page.locator("main")).to_contain_text(HOSTILE)
        assert page.locator("img[onerror]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
    assert page.locator("img.preview").evaluate("image => image.naturalWidth") == 9
    expect(page.locator("svg.footprint")).to_be_visible()


def test_a_live_update_keeps_the_keyboards_place(home, page):
    home.deliver("a")
    page.goto(f"{home.web().base_url}/login?token={TOKEN}")
    page.get_by_role("button", name="Pause").focus()
    home.run()
    expect(page.get_by_text("Healthy")).to_be_visible()
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()


def test_an_operator_accepts_a_gap_retries_a_cause_and_dismisses_a_product(home, page):
    missing, mended, lost = day(9), f"{day(3)}-b", f"{day(2)}-b"
    a_month_but_for(home, [missing])
    home.write("broken", f"{mended} {lost}")
    home.deliver(mended)
    home.deliver(lost)
    home.run(status=1)
    address = home.web().base_url
    page.goto(f"{address}/login?token={TOKEN}")
    chain, aip = "/ui/chains/1", f"/ui/aips/{day(1)}"
    for width in (390, 1400):
        page.set_viewport_size({"width": width, "height": 900})
        for path in (chain, f"{chain}/files", "/ui/products/1", aip, *SECTIONS):
            assert page.goto(f"{address}{path}").ok, path
            found = Axe().run(page).response["violations"]
            serious = [it for it in found if it["impact"] in ("serious", "critical")]
            assert [(it["id"], it["nodes"][0]["html"]) for it in serious] == [], (width, path)
            assert page.evaluate("document.documentElement.scrollWidth") <= width, path

    page.get_by_role("link", name=f"{missing}: Missing").click()
    page.get_by_label("Why there is no product").fill("safe mode")
    page.get_by_role("button", name="Accept").click()
    expect(page.get_by_role("link", name=f"{missing}: Explained")).to_be_visible()

    home.write("broken", lost)
    page.get_by_role("button", name="Retry").click()
    expect(page.locator(".cause .count")).to_have_text("1")
    page.locator(".cause").get_by_role("link", name=lost).click()
    page.get_by_label("Why it is given up").fill("never calibrated")
    page.get_by_role("button", name="Dismiss").click()
    wait_for(lambda: home.json("status")[0]["healthy"])
    page.goto(str(address))
    expect(page.get_by_text("Healthy", exact=True)).to_be_visible()
    assert home.products()[lost]["dismissal"] == "never calibrated"


def test_lists_sort_by_name(site):
    for name in ("item-b", "item-c", "item-a"):
        site.deliver(name)
    site.run()
    web = site.web("web")
    paths = ("/ui/chains/1", "/ui/chains/1/files", "/ui/ingest", "/ui/archive")
    for path, (sort, letters) in product(paths, (("name", "abc"), ("-name", "cba"))):
        rows = web.get(path, params={"sort": sort}).text.partition("<tbody>")[2]
        assert "".join(dict.fromkeys(re.findall(r"item-(\w)", rows))) == letters, path


def test_a_box_is_drawn_across_the_antimeridian(home, page):
    home.configure(site={"web": {"outlines": "coasts.json"}})
    home.write("coasts.json", json.dumps({"type": "LineString", "coordinates": [[1, 2], [3, 4]]}))
    Image.new("RGB", (9, 9)).save(home / "look.png")
    places = {"Fiji": [178, -18], "Samoa": [-172, -14], "Zambia": [28, -14]}
    preview = content(home / "look.png", "THUMBNAIL")
    points = {name: {"type": "Point", "coordinates": it} for name, it in places.items()}
    submit(
        home,
        *(
            sip(name, preview, geometry=it, describe={"east": places[name][0]})
            for name, it in points.items()
        ),
    )
    address, asked = home.web().base_url, []
    page.on("request", lambda it: asked.append(it.url))
    page.goto(f"{address}/login?token={TOKEN}")
    page.get_by_role("link", name="Archive", exact=True).click()
    expect(page.locator("#footprints path")).to_have_count(3)
    expect(page.locator("#backdrop")).to_have_attribute("d", "M1.000 -2.000L3.000 -4.000h0")
    expect(page.locator("img.thumbnail").first).to_have_js_property("naturalWidth", 9)

    page.get_by_role("link", name="Centre on the Pacific").click()
    expect(page.locator("#map")).to_have_attribute("viewBox", "0 -90 360 180")
    area = page.locator("#map").bounding_box()
    for east, south, press in ((170, 5, page.mouse.down), (195, 25, page.mouse.up)):
        page.mouse.move(
            area["x"] + area["width"] * east / 360, area["y"] + area["height"] * (90 + south) / 180
        )
        press()
    expect(page.get_by_role("heading", name="2 AIPs")).to_be_visible()
    page.get_by_label("Value").fill("east<0")
    page.get_by_label("Chain").select_option("client")
    page.get_by_role("button", name="Search").click()
    expect(page.get_by_role("heading", name="1 AIP")).to_be_visible()
    page.get_by_role("link", name="Samoa").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download as a zip").click()
    assert download.value.suggested_filename == "Samoa-V1.zip"
    assert all(it.startswith(str(address)) for it in asked)
