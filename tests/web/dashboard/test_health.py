"""The pages never say more than they know."""

import signal

from playwright.sync_api import expect

from tests.support.browser import button, check_the_layout, link, shows, sign_in
from tests.support.commands import wait_for

SLOW = """
    import os, pathlib, time
    from dataprovider import Plugin, hookimpl

    class Slow(Plugin, name="slow"):
        @hookimpl
        def validate_file(self, file):
            pathlib.Path("validating").touch()
            time.sleep(2 * os.path.exists("slow"))
"""


def test_a_stopped_run_says_that_work_is_left_in_all_three_places(home, page):
    home.plugin(SLOW)
    home.configure(files={"data": {"paths": ["incoming"], "validate": "slow"}})
    home.run()
    home.write("slow")
    home.deliver_many(20)
    sign_in(page, web := home.web(), "/ui/chains/1")
    page.get_by_label("A name for the session").fill("night")
    button(page, "Run").dblclick()
    wait_for((home / "validating").exists)
    button(page, "Stop").click()
    expect(page.locator(".health")).to_have_text("Stopped")
    shows(page, "work is left")
    expect(page.get_by_text("No products yet")).to_have_count(0)
    check_the_layout(page, "stopped")
    assert (home.json("status")[0]["health"], home.json("status")[0]["healthy"]) == (
        "Stopped",
        False,
    )
    assert 'chain_health{chain="inbox",health="Stopped"} 1' in web.get("/metrics").text
    assert [it["target"] for it in home.json("activity", "--action=run")][1:] == [
        "inbox, session night"
    ]
    (home / "slow").unlink()
    button(page, "Run").click()
    expect(page.locator(".health")).to_have_text("Healthy")


def test_a_frozen_or_killed_service_leaves_a_warning_in_view_and_nothing_green(home, page):
    home.configure(schedule="1h", watch=True)
    home.deliver_many(30)
    sign_in(page, home.web(), "/ui/chains/1")
    service, warning = home.commands[-1], page.locator("#offline")
    expect(page.get_by_text("Healthy")).to_be_visible()
    shows(page, "Watching for files")
    button(page, "Pause").press("Enter")
    expect(button(page, "Resume")).to_be_focused()
    expect(page.get_by_text("Watching for files")).to_have_count(0)
    page.keyboard.press("Enter")
    shows(page, "Next run")
    for fate in (signal.SIGSTOP, signal.SIGKILL):
        service.signal(fate)
        page.mouse.wheel(0, 900)
        expect(warning).to_be_in_viewport()
        expect(page.get_by_text("Healthy")).to_be_hidden()
        expect(page.get_by_text("Next run")).to_be_hidden()
        if fate == signal.SIGSTOP:
            service.signal(signal.SIGCONT)
            expect(warning).to_be_hidden()
    check_the_layout(page, "offline")


def test_every_page_tells_of_a_missing_service_and_of_a_broken_configuration(home, page):
    home.deliver("a")
    home.run()
    sign_in(page, web := home.web("web"), "/ui/chains/1")
    expect(page.locator(".health")).to_have_text("No service")
    assert home.json("status")[0]["health"] == "No service"
    home.write("chains.yaml", "chains: [")
    shows(page, "chains.yaml has faults")
    for path in ("/", "/ui/products/1", "/ui/ingest", "/ui/archive", "/ui/storages"):
        text = web.get(path).text
        assert "chains.yaml has faults" in text
        assert "No service has the role acquisition" in text


def test_selected_text_stays_and_the_page_says_that_it_waits(home, page):
    home.deliver("a")
    sign_in(page, home.web(), "/ui/chains/1")
    page.locator("h1").select_text()
    home.run()
    shows(page, "Updates are paused")
    expect(link(page, "a")).to_be_visible()
    assert page.evaluate("getSelection().toString()") == "inbox"
    page.evaluate("getSelection().removeAllRanges()")
    expect(page.get_by_text("Healthy")).to_be_visible()
    expect(page.locator("#paused")).to_be_hidden()
