import os
import re
import shutil

import pytest

from tests.report.studies import awkward

# A request that slipped past the test would still find no host.
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
SMALLEST_TYPE = """Math.min(...[...document.querySelectorAll('.panels text')].map(
    text => parseFloat(getComputedStyle(text).fontSize) * text.ownerSVGElement.getScreenCTM().a))"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return awkward().report(tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        give_up = pytest.fail if os.environ.get("JAXPRICE_REQUIRE_BROWSER") else pytest.skip
        give_up("Chromium is not installed. On Debian: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


def test_winners_come_before_vector_figures_and_those_before_tables(report):
    page = report.read_text("utf-8")
    assert page.index("wins") < page.index("<svg") < page.rindex("</svg") < page.index("<table")
    assert "<script" not in page
    ids = re.findall(r' id="(.*?)"', page)
    assert len(ids) == len(set(ids))
    assert set() < set(re.findall(r'(?:href="|url\()#([\w-]+)', page)) <= set(ids)


def test_each_figure_and_table_has_its_files(report):
    figures = ("market-1-convergence", "market-1-gap-by-rounds")
    tables = ("cells", "differences", "winners", "exponents")
    assert {path.name for path in report.parent.iterdir()} == {
        "report.html",
        "regret.tex",
        *(f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf", "svg")),
        *(f"{name}.{suffix}" for name in tables for suffix in ("csv", "tex")),
    }


@pytest.mark.parametrize("width", [390, 1280])
def test_the_page_fits_the_screen_and_needs_nothing_else(browser, report, width):
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 844}), [], []
    page.on("console", lambda line: errors.extend([line.text] * (line.type == "error")))
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert page.locator(".verdicts").first.bounding_box()["height"] < 844
    for unfolded in ("false", "true"):
        page.evaluate(f"document.querySelectorAll('details').forEach(x => x.open = {unfolded})")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".panels svg").count() == 4
    assert page.evaluate(SMALLEST_TYPE) >= 11
    assert errors == []
    assert requests == [report.as_uri()]
