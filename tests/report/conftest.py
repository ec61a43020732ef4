import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
# Chromium's own remarks on drawing without a graphics card, and on a test that reads pixels.
DRIVER = ("GL Driver Message", "GroupMarkerNotSet", "willReadFrequently")


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium") and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*QUIET, "--enable-unsafe-swiftshader"]
        )


@pytest.fixture
def saved():
    """The file that a figure's button gives."""

    def save(figure, kind):
        with figure.page.expect_download() as download:
            figure.get_by_role("button", name=f"Save {kind}").click()
        return download.value.path()

    return save


@pytest.fixture
def visit(browser):
    page, troubles = browser.new_page(), []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on(
        "request",
        lambda request: request.is_navigation_request() or request.url[:5] == "data:" or troubles.append(request.url),
    )
    yield lambda path: page.goto(path.as_uri()) and page
    page.close()
    assert [one for one in troubles if not any(remark in str(one) for remark in DRIVER)] == []
