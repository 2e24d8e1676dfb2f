import shutil

import pytest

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
        own = (path.as_uri(), "data:")
        page.on("pageerror", complaints.append)
        page.on(
            "console", lambda note: (note.type == "error" or "INVALID" in note.text) and complaints.append(note.text)
        )
        page.on("request", lambda request: request.url.startswith(own) or complaints.append(request.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not complaints
