import json
import re
from itertools import product

import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.support.browser import check_the_layout
from tests.support.commands import wait_for
from tests.support.days import a_month_but_for, day
from tests.support.home import GATE, ONE_KIND, TOKEN
from tests.support.sips import collection, content, sip, submit

pytestmark = pytest.mark.server

SECTIONS = ("/ui/ingest", "/ui/archive", "/ui/storages", "/")
HOSTILE = "<img src=x onerror=alert(1)>"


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
        "/catalogue",
        "/ui/activity",
        f"/ui/chains/{HOSTILE}x",
    ]
    for path in [*pages, *(f"/ui/aips/{aip['id']}" for aip in home.aips())]:
        page.goto(f"{address}{path}")
        expect(page.locator("main")).to_contain_text(HOSTILE)
        assert page.locator("img[onerror]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
    assert page.locator("img.preview").evaluate("image => image.naturalWidth") == 9
    expect(page.locator("#map .footprint").first).to_be_visible()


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
    for number, path in enumerate((f"{chain}/files", "/ui/products/1", aip, *SECTIONS)):
        assert page.goto(f"{address}{path}").ok, path
        check_the_layout(page, f"section-{number}")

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
