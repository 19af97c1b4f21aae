"""The report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from fedsparse.algorithms.registry import ALGORITHM_NAMES
from support import Findings, unlike_sites, write_sites

HOSTILE = ["<script>alert(1)</script>", "<img src=//x onerror=alert(2)>", "{{ 7 * 7 }}", "$x^{"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def open_page(browser, path, width=1280):
    page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, trouble.append)
    page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r))
    page.goto(path.as_uri())
    assert not trouble
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def test_the_report_is_offline_and_users_text_stays_text(browser, cli, tmp_path):
    files = write_sites(tmp_path / "in", unlike_sites(features=4), HOSTILE)
    files[0] = files[0].rename(files[0].with_name("<b>&site.csv"))
    cli("run", *files, "--out", tmp_path, "--in-process", "--no-secure-aggregation", "--mu", 0.01)
    cli("audit", tmp_path, "--data", *files)
    report = tmp_path / "audit/report.html"
    open_page(browser, report, width=360)
    page = open_page(browser, report)
    text = page.inner_text("body")
    assert all(name in text for name in (*HOSTILE, "<b>&site"))
    assert page.locator("script").count() == 0
    assert "can rebuild" in page.inner_text("h1")
    assert page.get_by_text("What to change").bounding_box()["y"] < 700
    assert "safe" not in text.lower()
    assert "does show pictures" in text
    assert page.locator(".pair img").count() == 6
    assert page.pdf().startswith(b"%PDF")
    cli("audit", tmp_path, "--no-matrices")
    page = open_page(browser, report)
    assert page.locator(".pair").count() == 0
    assert "rest on a self-check" in page.inner_text("body")


def test_the_demo_tells_the_whole_story(browser, processes, tmp_path):
    output = processes.start("demo").ends(0, seconds=400)
    assert "3 of 3 sites by least squares" in output
    assert "rebuilds 0 of 3. Replaying each site's private state rebuilds 3 of 3" in output
    assert "Under nystrom they rebuild 0 of 3" in output
    folder = tmp_path / "fedsparse-demo"
    assert len({finding["run"] for finding in Findings(folder).where()}) == 5
    page = open_page(browser, folder / "audit/report.html", width=390)
    assert "What differential privacy costs" in page.inner_text("body")


def test_compare_puts_every_algorithm_in_one_table(browser, cli, files, tmp_path):
    outcome = cli(
        "compare", *files, "--out", tmp_path, "--no-secure-aggregation", "--max-rounds", 900
    )
    assert outcome.status == 0, outcome.err
    rows = open_page(browser, tmp_path / "audit/report.html").locator("table").first.inner_text()
    for name in ALGORITHM_NAMES:
        assert name in rows
        assert name in outcome.out
    assert cli("compare", *files, "--out", tmp_path).status == 2
