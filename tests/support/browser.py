"""Pages in the system's Chromium, headless, and able to reach nothing but loopback."""

import shutil
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import expect, sync_playwright

from support import require

expect.set_options(timeout=60_000)
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    require(path, "Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def settled(page):
    """Wait until the page is drawn for its address."""
    page.wait_for_selector("body[data-ready]")


def plotted(page, selector, name):
    """The points of the first plot's trace of this name, by their times in seconds."""
    settled(page)
    trace = page.locator(selector).first.evaluate("(plot, name) => plot.data.find((t) => t.name === name)", name)
    return {np.datetime64(x, "s").astype(int).item(): y for x, y in zip(trace["x"], trace["y"], strict=True) if x}


def column(page, table, name):
    settled(page)
    return page.locator(f"{table} td[data-name='{name}']").all_text_contents()


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@contextmanager
def opened(browser, place, width=1280, height=800, expected=None, at="", **options):
    """A report's file or a console's URL, once drawn. `at` is what follows the # of its address.

    Any dialog, request for something else, or console error without the `expected` text fails the test.
    """
    served, troubles = isinstance(place, str), []
    address = place if served else place.resolve().as_uri()
    own = (address.partition("#")[0], "blob:", "data:")
    # A zone far from UTC shows up any time that is taken for local.
    viewport = {"width": width, "height": height}
    with browser.new_context(viewport=viewport, timezone_id="Asia/Kathmandu", offline=not served, **options) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(error.stack))
        page.on("dialog", lambda dialog: (troubles.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith(own) or troubles.append(r.url))
        page.goto(address + (at and f"#{at}"))
        assert not troubles
        settled(page)
        yield page
        assert not [trouble for trouble in troubles if not (expected and expected in trouble)]
