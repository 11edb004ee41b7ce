"""Chromium, kept to loopback."""

import os
import shutil
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.support.home import TOKEN

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"
PHONE = {"width": 390, "height": 800}

expect.set_options(timeout=45_000)


@contextmanager
def a_page():
    """Fails at its end if a dialog opened, a script failed, or a policy was broken."""
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (chromium := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[*QUIET, LOOPBACK_ONLY])
        page, surprises = browser.new_page(ignore_https_errors=True, has_touch=True), []
        page.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", surprises.append)
        page.on("console", lambda it: "Content Security" in it.text and surprises.append(it.text))
        yield page
        browser.close()
    assert surprises == []


def sign_in(page, web, path="/", token=TOKEN):
    page.goto(f"{web.base_url}/login?token={token}&next={path}")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def shows(page, text):
    expect(page.locator("body")).to_contain_text(text, use_inner_text=True)


def check_the_layout(page, name):
    """Checks a page at a phone's width and a desk's. It saves both views if SCREENSHOTS is set."""
    for size in (PHONE, {"width": 1280, "height": 800}):
        page.set_viewport_size(size)
        found = Axe().run(page).response["violations"]
        serious = [it for it in found if it["impact"] in ("serious", "critical")]
        assert [(it["id"], it["nodes"][0]["html"]) for it in serious] == [], (size, name)
        too_wide = "[...document.querySelectorAll('html, .scroll')].map(it => it.scrollWidth - it.clientWidth)"
        assert max(page.evaluate(too_wide)) == 0, (size, name)
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{size['width']}.png", full_page=True)
