"""Headless Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.harness.cluster import tool

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]
HTML_ID = '<img src=x onerror="window.hacked=1">'


@contextmanager
def browsing(width=1280, height=760):
    """A page that fails the test on any script error, or any request that leaves this machine."""
    program, troubles = tool("chromium", "chromium-browser", "google-chrome"), []

    def note(request):
        if not request.url.startswith(("http://127.0.0.1", "file:", "data:")):
            troubles.append(request.url)

    def note_error(error):
        troubles.append(error)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.on("pageerror", note_error)
        page.on("request", note)
        yield page
        assert page.evaluate("window.hacked") is None
        browser.close()
    assert not troubles
