"""Pages in the system's Chromium, headless and offline."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support import require

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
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


@contextmanager
def opened(browser, path, width=1280, height=800, **options):
    """A report, once drawn. Any console error, dialog or request for anything but the page itself fails the test."""
    address, troubles = path.resolve().as_uri(), []
    # A zone far from UTC shows up any time that is taken for local.
    viewport = {"width": width, "height": height}
    with browser.new_context(viewport=viewport, timezone_id="Asia/Kathmandu", offline=True, **options) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(error.stack))
        page.on("dialog", lambda dialog: (troubles.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", lambda r: r.url == address or r.url.startswith(("blob:", "data:")) or troubles.append(r.url))
        page.goto(address)
        assert not troubles
        page.wait_for_selector("body[data-ready]")
        yield page
        assert not troubles
