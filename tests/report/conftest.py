import mimetypes
import shutil
from pathlib import Path

import pytest

from tests.report.browsing import SITE

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    executable = next(filter(None, map(shutil.which, BROWSERS)), None)
    if executable is None:
        pytest.skip("there is no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        # The flag allows WebGL in software, for machines without a GPU.
        chromium = driver.chromium.launch(executable_path=executable, args=["--enable-unsafe-swiftshader"])
        yield chromium
        chromium.close()


def _watch(page, allowed, complaints):
    def read(note):
        if (
            (note.type == "error" and "404" not in note.text)
            or "INVALID" in note.text
            or (note.type == "warning" and "THREE" in note.text)
        ):
            complaints.append(note.text)

    page.set_default_timeout(120_000)  # WebGL in software is slow on a busy machine
    page.on("pageerror", complaints.append)
    page.on("console", read)
    page.on("request", lambda request: request.url.startswith(allowed) or complaints.append(request.url))


@pytest.fixture
def host(browser):
    """Opens index.html of a static site in a subfolder, given its files as bytes or paths by name."""
    pages, complaints = [], []

    def open_site(files, size=(320, 240), before=None, **options):
        def serve(route):
            name = route.request.url.removeprefix(SITE)
            content = files.get(name)
            body = content.read_bytes() if isinstance(content, Path) else content
            route.fulfill(status=404 if body is None else 200, body=body, content_type=mimetypes.guess_type(name)[0])

        page = browser.new_page(viewport={"width": size[0], "height": size[1]}, offline=True, **options)
        pages.append(page)
        if before:
            page.add_init_script(before)
        _watch(page, (SITE, "data:", "blob:"), complaints)
        page.route(f"{SITE}**", serve)
        page.goto(f"{SITE}index.html")
        return page

    yield open_site
    for page in pages:
        page.close()
    assert not complaints


@pytest.fixture
def visit(browser, tmp_path):
    """Opens HTML as a file. Afterwards, no page may have reported an error or asked for anything but itself."""
    pages, complaints = [], []

    def open_page(html, width=1100, before=None, **options):
        path = tmp_path / f"page{len(pages)}.html"
        path.write_text(html, encoding="utf-8")
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True, **options)
        pages.append(page)
        if before:
            page.add_init_script(before)
        own = (path.as_uri(), "data:", "blob:")
        _watch(page, own, complaints)
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not complaints
