"""Each button does what it says, and no more."""

import json
import re
from contextlib import closing

from playwright.sync_api import expect

from tests.support import people
from tests.support.browser import button, check_the_layout, link, shows, sign_in
from tests.support.commands import wait_for
from tests.support.daemons import TlsProxy
from tests.support.days import a_month_but_for, day
from tests.support.home import ONE_KIND, THREE_KINDS, TOKEN
from tests.support.sips import collection, sip, submit

VARIABLES = """
    import os
    from dataprovider import Plugin, hookimpl

    class Variables(Plugin, name="variables"):
        @hookimpl
        def validate_file(self, file):
            if (lacking := file.path.read_text()) and not os.path.exists("lenient"):
                return f'variable "{lacking}" is missing'
"""


def with_rejected_data(home, **lacking):
    home.plugin(VARIABLES)
    files = {key: THREE_KINDS["files"][key] for key in ("data", "header")}
    files["data"] = files["data"] | {"validate": "variables"}
    home.configure(THREE_KINDS, files=files)
    for name, variable in lacking.items():
        home.deliver(f"{name}.dat", variable)
        home.deliver(f"{name}.hdr")
    home.run(status=1)


def test_dismiss_lists_what_it_takes_and_offers_the_products_too(home, page):
    with_rejected_data(home, sst_1="sst", sst_2="sst", sst_3="sst", sst_4="time", sst_5="time")
    sign_in(page, home.web(), "/ui/chains/1")
    expect(page.locator(".cause .count")).to_have_text(["3", "2"])
    check_the_layout(page, "causes")
    page.locator(".cause .count").last.click()
    expect(page.locator("tbody tr")).to_have_count(2)
    check_the_layout(page, "failures")
    page.go_back()
    page.get_by_label("Why it is given up").first.fill("never made")
    page.keyboard.press("Enter")
    expect(page.locator(".subjects").first).to_contain_text("sst_3.dat")
    check_the_layout(page, "dismiss")
    home.deliver("sst_6.dat", "sst")
    home.run(status=1)
    button(page, "Dismiss").click()
    shows(page, "Nothing was dismissed, as the list has changed")
    page.get_by_label("Dismiss these products too (3)").check()
    button(page, "Dismiss").click()
    expect(page.locator(".cause .count")).to_have_text(["2"])
    dismissed = [name for name, it in home.products().items() if it["dismissal"]]
    assert dismissed == ["sst_1", "sst_2", "sst_3"]


def test_a_product_shows_its_rejected_file_and_retries_only_that(site, page):
    with_rejected_data(site, one="sst", two="sst")
    site.deliver("three.dat", "")
    site.run()
    sign_in(page, site.web(), "/ui/chains/1")
    search = page.get_by_label("Part of a product's or a file's name")
    for text, found in (("incoming", []), ("E.HDR", ["one"]), ("three.d", ["three"])):
        search.fill(text)
        with page.expect_navigation():
            search.press("Enter")
        expect(page.locator("#products tbody a")).to_have_text(found)
    link(page, "three").click()
    shows(page, "It should be a file like *.hdr")
    page.goto(page.url.partition("/products")[0] + "/chains/1?q=one")
    link(page, "one").click()
    expect(page.locator("#files")).to_contain_text('variable "sst" is missing')
    expect(page.locator("#files")).not_to_contain_text("It has not come")
    check_the_layout(page, "product")
    site.write("lenient")
    button(page, "Retry").click()
    shows(page, "INGESTED")
    assert site.files()["two.dat"]["state"] == "INVALID"


def test_one_day_of_a_gap_is_accepted_and_withdrawn_and_every_gap_is_reached(home, page):
    a_month_but_for(home, [day(3), day(4), *map(day, range(7, 30, 2))])
    home.run()
    sign_in(page, home.web(), "/ui/chains/1")
    expect(page.locator("#gaps .row")).to_have_count(10)
    check_the_layout(page, "gaps")
    page.get_by_label("Pages of gaps").get_by_text("Next").click()
    expect(page.locator("#gaps .row")).to_have_count(3)
    link(page, f"{day(4)}: Missing").click()
    expect(page.get_by_label("Through")).to_have_value(day(4))
    page.get_by_label("Why there is no product").fill("safe mode")
    button(page, "Accept").click()
    expect(link(page, f"{day(4)}: Explained")).to_be_visible()
    expect(link(page, f"{day(3)}: Missing")).to_be_visible()
    button(page, "Withdraw").click()
    expect(link(page, f"{day(4)}: Missing")).to_be_visible()


def test_an_upload_is_taken_once(home, page):
    sign_in(page, web := home.web(), "/ui/ingest")
    upload = home.write("upload.json", json.dumps(collection(sip("by hand"))))
    form = {"form_id": page.locator("[name=form_id]").input_value()}
    page.get_by_label("SIP collection").set_input_files(upload)
    button(page, "Upload").dblclick()
    shows(page, "1 granted")
    page.reload()
    again = web.post("/ui/upload", data=form, files={"file": upload.read_bytes()})
    assert page.url.endswith(again.headers["location"])
    assert len(home.json("requests")) == 1


def test_a_page_that_is_out_of_date_claims_nothing(home):
    with_rejected_data(home, one="sst")
    web = home.web()
    cause = re.search(r'name="cause" value="(\w+)"', web.get("/ui/chains/1").text)[1]
    home.cli("dismiss", "one", "one.dat", "--reason", "gone")
    for path, form in (
        ("/ui/chains/1/dismiss", {"cause": cause, "reason": "late"}),
        ("/ui/chains/1/dismiss", {"product": 1, "reason": "late"}),
        ("/ui/chains/1/retry", {"cause": cause}),
        ("/ui/retry", {"request_id": "none"}),
        *((f"/ui/chains/1/{action}", {}) for action in ("restart", "stop", "resume")),
    ):
        assert "Nothing was done" in web.post(path, data=form, follow_redirects=True).text, path


def test_retry_keeps_to_the_search_and_asks_before_older_content(home, page):
    late = [sip(name, home.write(name)) for name in ("a", "b", "c")]
    for name in "abc":
        (home / name).rename(home / f"{name}.away")
    home.configure(site={"ingest": {"read_roots": [str(home.folder)]}})
    submit(home, *late, status=1)
    for name in "abc":
        (home / f"{name}.away").rename(home / name)
    submit(home, sip("c", home.write("newer")))
    sign_in(page, home.web(), "/ui/ingest?q=a")
    page.get_by_role("button", name="Retry the errors of this search (1)").click()
    shows(page, "SUCCESS")
    assert home.versions() == [("a", 1), ("c", 1)]
    page.get_by_label("Provider id").fill("c")
    page.keyboard.press("Enter")
    page.wait_for_url("**q=c")
    button(page, "Retry").click()
    shows(page, "its older content becomes the latest version of c")
    button(page, "Store the older content").click()
    expect(link(page, "V2")).to_be_visible()


def test_decisions_are_listed_by_product_from_the_oldest_and_page_on(site, page):
    names = [f"p{number:02}" for number in range(14)]
    for text in ("first", "second", "third"):
        file = site.write(text)
        submit(site, *(sip(it, file) for it in names), versioningMode="MANUAL")
    sign_in(page, site.web(), "/ui/ingest")
    expect(page.locator("#undecided strong")).to_have_text(sorted(names * 2)[:25])
    page.get_by_label("Pages of decisions").get_by_text("Next").click()
    expect(page.locator("#undecided strong")).to_have_text(["p12", "p13", "p13"])
    check_the_layout(page, "ingest")
    button(page, "Keep both").last.click()
    wait_for(lambda: ("p13", 2) in site.versions())
    shows(page, "was overtaken")


def test_damage_names_its_product_and_each_version_that_shares_the_file(home, page):
    home.configure(THREE_KINDS)
    home.deliver("scene.dat")
    for text in ("first", "second"):
        home.deliver("scene.hdr", text)
        home.run()
    (shared,) = [it for it in home.stored() if it.name == "scene.dat"]
    shared.chmod(0o644)
    shared.write_text("rot")
    home.cli("verify", status=1)
    sign_in(page, home.web(), "/ui/storages")
    expect(page.locator("#damage tbody tr")).to_have_text(re.compile(r"scene\s+V1, V2\s+scene.dat"))
    check_the_layout(page, "storages")
    link(page, "V1").click()
    expect(page.locator(".version .bad")).to_have_count(2)


def test_a_curator_previews_and_makes_each_change_and_an_operator_has_no_button(home, page):
    home.settings["keep_deleted"] = "36h"
    people.use(home)
    for name in ("one", "two"):
        people.deliver(home, "incoming", name)
    home.cli("run")
    web = home.web()
    for path in ("/ui/aips/one", "/ui/archive?q=o"):
        assert "/ui/curate" not in people.client(web, "night-shift").get(path).text
    sign_in(page, web, "/ui/aips/one", people.token_of("keeper"))

    def change(name, preview, **fields):
        link(page, name).click()
        for label, text in fields.items():
            page.get_by_label(label.replace("_", " ")).fill(text)
        button(page, "Preview").click()
        shows(page, preview)
        check_the_layout(page, name.lower())
        button(page, name).click()

    change("Edit", 'quality: not set -> "poor"', Set_values="quality=poor")
    link(page, "Go back").click()
    shows(page, "poor")
    change("Hold", "Hold one V1?", Reason="cited")
    shows(page, "1 held")
    page.goto(f"{web.base_url}/ui/archive?collection=open")
    change("Delete", "undeleted for 1d 12h")
    shows(page, "it is held by keeper: cited")
    assert home.versions() == [("one", 1)]
    people.deliver(home, "incoming", "three")
    home.cli("run")
    page.reload()
    shows(page, "Nothing was changed")
    page.goto(f"{web.base_url}/ui/aips/two")
    change("Undelete", "Undelete two V1?")
    shows(page, "1 undeleted")
    assert home.versions() == [("one", 1), ("three", 1), ("two", 1)]
    link(page, "Activity").click()
    page.get_by_label("Who").fill("keeper")
    page.keyboard.press("Enter")
    expect(page.locator("tbody .badge")).to_have_text(["undelete", "delete", "hold", "edit"])
    check_the_layout(page, "activity")


def test_a_change_is_never_made_with_other_options_than_those_in_view(home, page):
    home.configure(site={"keep_deleted": "1d"})
    home.deliver("a")
    home.run()
    sign_in(page, home.web(), "/ui/curate/delete?aip=a")
    page.get_by_label("Purge").check()
    button(page, "Preview").click()
    shows(page, "for good?")
    page.get_by_label("Purge").uncheck()
    button(page, "Delete").click()
    shows(page, "Nothing was changed")
    button(page, "Delete").click()
    shows(page, "1 deleted")
    home.cli("undelete", "a")


def test_a_decision_warns_of_a_newer_delivery_and_the_overview_of_a_lost_storage(home):
    home.configure(versioning="MANUAL")
    for text in ("first", "second", "third"):
        home.deliver("a", text)
        home.run()
    web = home.web("web")
    assert "A newer delivery waits" in web.get("/ui/ingest").text
    (home / "archive").rename(home / "away")
    wait_for(lambda: "Storage Local" in web.get("/").text)


def test_a_calendar_is_one_stop_for_tab(home, page):
    chains = {name: {"files": {"data": {"paths": [name]}}} for name in ("a", "b", "c")}
    home.configure(ONE_KIND, site={"chains": chains})
    sign_in(page, home.web())
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == "run-3":
            break
    expect(page.locator("#run-3")).to_be_focused()
    page.locator(".strip [tabindex='0']").first.focus()
    for key in ("ArrowLeft", "ArrowUp"):
        page.keyboard.press(key)
    expect(page.locator(".strip").first.locator("a").nth(22)).to_be_focused()


def test_behind_tls_sign_in_returns_to_the_page_and_a_link_from_a_mail_works(cluster, page):
    cluster.deliver("a")
    web = cluster.web()
    with closing(TlsProxy(cluster / "proxy", web.base_url)) as proxy:
        page.goto(wanted := f"{proxy.address}/ui/chains/1?span=year")
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page).to_have_url(wanted)
        assert [it["secure"] for it in page.context.cookies()] == [True]
        button(page, "Run").click()
        expect(link(page, "INGESTED 1")).to_be_visible()
        mail = f'<a href="{proxy.address}/ui/aips/a">a</a>'
        page.route("http://localhost/", lambda it: it.fulfill(body=mail, content_type="text/html"))
        page.goto("http://localhost/")
        link(page, "a").click()
        expect(link(page, f"{proxy.address}/catalogue/products/a")).to_be_visible()
    for elsewhere in (
        "//example.org",
        "https://example.org/ui/",
        "/\\example.org",
        "/chains/1/stop",
    ):
        sent = web.post("/login", data={"token": TOKEN, "next": elsewhere})
        assert sent.headers["location"] == "/"
