"""The report in a real browser."""

import io
import pickle
import re
import shlex
import shutil
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

from fedsparse.attacks.findings import VERDICTS
from fedsparse.attacks.methods import replay
from fedsparse.attacks.outcomes import UnsettledError
from fedsparse.protocol.catalogue import BUILT_IN
from omics import write_bed
from pages import make
from support import (
    Findings,
    genotypes,
    read_run,
    unlike_sites,
    with_rare_value,
    write_sites,
    write_table,
)

EXPOSED = "People were exposed in this test"
PLAIN = "--no-secure-aggregation"
HOSTILE = ["<script>alert(1)</script>", "<img src=//x onerror=alert(2)>", "{{ 7 * 7 }}", "$x^{"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page()
        heard = SimpleNamespace(trouble=[], requests=[])
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: heard.trouble.append(what))
        page.on("request", lambda request: heard.requests.append(request.url))
        yield page, heard


@pytest.fixture(autouse=True)
def each_state_is_fitted_once(monkeypatch):
    """A ledger is audited here in several ways, and each would fit the same messages again."""
    fit, found = replay._fit, {}

    def remembered(steps):
        if (key := pickle.dumps(steps)) not in found:
            try:
                found[key] = fit(steps)
            except UnsettledError as error:
                found[key] = error
        if isinstance(found[key], UnsettledError):
            raise found[key]
        return found[key]

    monkeypatch.setattr(replay, "_fit", remembered)


def open_page(browser, path, width=1280):
    """In the browser's one tab, as each new one would start a process."""
    page, heard = browser
    heard.trouble, heard.requests = [], []
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(path.as_uri())
    assert not heard.trouble
    assert {url for url in heard.requests if not url.startswith("data:")} == {path.as_uri()}
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def printed(page, paper="A4", most=11):
    """The text of the first printed pages, each read only when it is asked for."""
    pages = PdfReader(io.BytesIO(page.pdf(format=paper, page_ranges=f"1-{most}"))).pages
    return (" ".join(each.extract_text().split()) for each in pages)


@pytest.mark.slow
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
    _, second = printed(page, most=2)
    assert "What to change" in second
    assert "safe" not in text.lower()
    assert "does show pictures" in text
    assert page.locator(".pair img").count() == 6
    cli("audit", tmp_path, "--no-matrices")
    page = open_page(browser, report)
    assert page.locator(".pair").count() == 0
    assert "rest on a self-check" in page.inner_text("body")


RUNS = {
    "few rows": (np.split(genotypes(36, 80), 3), ("--algorithm", "gram")),
    "rare value": (with_rare_value(unlike_sites()), ("--algorithm", "nystrom")),
    "screened": (with_rare_value(unlike_sites()), ("--algorithm", "nystrom", "--screen")),
    "many sites": (
        np.split(genotypes(140, 30), 7),
        ("--no-secure-aggregation", "--components", 9),
    ),
    "peers": (with_rare_value(unlike_sites()), ("--algorithm", "drgta", "--tol", 0.01)),
    "private": (unlike_sites(), ("--algorithm", "gram", "--epsilon", 1, "--bounds", "BOUNDS")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_first_page_stands_alone_and_its_class_never_understates_the_findings(
    browser, cli, tmp_path, name
):
    tables, flags = RUNS[name]
    files = write_sites(tmp_path / "in", tables)
    bounds = write_table(tmp_path / "bounds.csv", [(f"f{j}", -9, 9) for j in range(8)])
    job = [bounds if flag == "BOUNDS" else flag for flag in flags]
    cli("run", *files, *job, "--max-rounds", 60, "--in-process", "--out", tmp_path)
    for folder, data in ((tmp_path, files), (tmp_path, ()), (tmp_path / "sites/site0", ())):
        said = cli("audit", folder, *(["--data", *data] if data else []), "--show-records").out
        page, found = open_page(browser, folder / "audit/report.html"), Findings(folder).where()
        cells = [cell.get_attribute("class") for cell in page.locator(".answers .badge").all()]
        gravest = min((finding["verdict"] for finding in found), key=VERDICTS.index)
        assert min((cell.split()[1] for cell in cells), key=VERDICTS.index) == gravest
        exposed = any(
            f["verdict"] in VERDICTS[:2] for f in found if f["target"] in ("record", "membership")
        )
        title = EXPOSED if exposed else "A proved limit" if name == "private" else "No limit"
        assert said.splitlines()[1] == f"{page.inner_text('.verdict h1')}." == f"{title}."
        assert any("harm-people" in cell for cell in cells) == exposed
        assert not page.locator(".harm-people", has_text="Averages").count()
        if most := max(finding["records"] or 0 for finding in found):
            assert max(map(int, re.findall(r"rebuild (?:at least )?(\d+) of", said))) >= most
        # A site's close-out explains that one word, as its budget is in it.
        plain = page.inner_text("#first-page").replace("a number called epsilon", "")
        assert not re.search(r"\b(matri[xc]|objective|mu\b|safe|epsilon)|--", plain)
        for paper in ("A4", "Letter") if data else ():
            first = next(pages := printed(page, paper, most=6))
            assert all(
                word in first for word in (title, "legal advice", "Do not hand" * bool(most))
            )
            assert any("Appendix" in text for text in chain([first], pages))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("title", "rows", "columns", "job"),
    [
        ("A proved limit", 40, 3000, ("--epsilon", 3, "--nonzeros", 20)),
        ("No limit", 400, 30, ("--algorithm", "nystrom")),
        (EXPOSED, 4, 3000, ("--algorithm", "nystrom", "--nonzeros", 20, "--no-screen")),
    ],
)
def test_each_class_of_both_pages_prints_on_one_sheet(
    browser, cli, tmp_path, title, rows, columns, job
):
    sites = [f"The-University-Hospital-of-a-Very-Long-Name-and-its-Institute-{k}" for k in range(5)]
    names = {"sid": [f"a_variant_with_a_name_that_is_far_too_long_{j}" for j in range(columns)]}
    tables = np.split(genotypes(5 * rows, columns), 5)
    files = [
        write_bed(tmp_path / f"{s}.bed", t, **names) for s, t in zip(sites, tables, strict=True)
    ]
    cli("certs", "init", keys := tmp_path / "keys", "--sites", ",".join(sites))
    roster = ("--certs", keys, "--roster", *(keys / f"{site}.crt" for site in sites))
    job, study = (*job, "--components", 1), tmp_path / "study.toml"
    about = ("--server", "localhost:9470", "--purpose", "To find out a great many things. " * 30)
    said = cli("study", "new", study, *roster, *about, *job).out
    assert (
        ('will say "No limit"' in said) == ("lost in the noise" in said) == (job[0] != "--epsilon")
    )
    (policy := tmp_path / "policy.toml").write_text("min_rows = 1")
    # The default policy refuses so few rows, and the page then has one more line to fit.
    cli("study", "new", old := tmp_path / "old.toml", *roster[:-1], *about[:-1], "Another")
    reviewed = cli("study", "review", study, files[0], "--out", tmp_path / "r", "--since", old)
    assert reviewed.status == (4 if title == EXPOSED else 0)
    cli("run", *files, *job, "--policy", policy, "--in-process", "--out", tmp_path / "o")
    assert cli("audit", tmp_path / "o", "--data", *files, "--record-seconds", 2).status == 0
    for path in (tmp_path / "r/review.html", tmp_path / "o/audit/report.html"):
        open_page(browser, path, width=360)
        page = open_page(browser, path)
        first, second = printed(page, most=2)
        assert page.inner_text("h1") == title
        for part in (
            "Can anyone learn",
            "must trust",
            "before you approve",
            "Date",
            "legal advice",
        ):
            assert part in first
        assert second.startswith("For the technical reader")
        assert "safe" not in page.inner_text("body").lower()


def test_no_record_appears_unless_it_is_asked_for(cli, tmp_path):
    tables = with_rare_value(unlike_sites())
    tables[1][3, 0] = 7.6543
    files = write_sites(tmp_path / "in", tables)
    cli("run", *files, "--out", tmp_path, "--algorithm", "gram", "--in-process", PLAIN)
    for flags in ([], ["--show-records"]):
        said = cli("audit", tmp_path, "--data", *files, *flags)
        page = (tmp_path / "audit/report.html").read_text()
        assert page.count(">7.6543<") == 2 * bool(flags)
        assert page.count('alt="Recovered matrix"') == 2 + bool(flags)
        assert "7.654" not in said.out + said.err + (tmp_path / "audit/audit.json").read_text()


def test_the_advised_command_runs_and_helps(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = write_sites(Path("in"), with_rare_value(unlike_sites()))
    cli("run", *files, "--out", "old", "--in-process", PLAIN, "--exclude", "f2", "--mu", 0.2)
    said = cli("audit", "old", "--data", *files).out
    command = next(line for line in said.splitlines() if "--algorithm nystrom" in line)
    assert cli(*shlex.split(command)[1:], "--in-process").status == 0
    assert cli("audit", "NEW", "--data", *files, "--fail-on", "partly-recovered").status == 0
    assert "f2" not in read_run(Path("NEW"))[0]["features"]


@pytest.mark.slow
def test_the_demo_tells_the_whole_story(browser, cli, processes, tmp_path):
    output = make(processes, tmp_path, "demo").ends(0, seconds=400)
    assert "3 of 3 sites by least squares" in output
    assert "rebuilds 0 of 3. Replaying each site's private state rebuilds 3 of 3" in output
    assert "Under nystrom they rebuild 0 of 3" in output
    folder = tmp_path / "fedsparse-demo"
    assert len({finding["run"] for finding in Findings(folder).where()}) == 9
    page = open_page(browser, folder / "audit/report.html", width=390)
    assert "What differential privacy costs" in page.inner_text("body")
    assert "could rebuild 36 of 36 people's records" in page.inner_text("h1")
    true, rebuilt, private = (
        [image.get_attribute("src") for image in row.locator("img").all()]
        for row in page.locator(".gallery").all()
    )
    assert true == rebuilt
    assert len(set(true) | set(private)) == 20
    assert "the same attack rebuilds 0." in page.inner_text("body")
    exact, noisy = (Findings(folder).where(run=f"wide-{run}") for run in ("protected", "private"))
    assert any(f["target"] == "membership" and f["verdict"] == "recovered" for f in exact)
    assert not any(f["verdict"] == "recovered" for f in noisy)
    wide = ("transform", folder / "runs/wide-private", folder / "data/wide/north.csv")
    scores = np.loadtxt(cli(*wide).out.splitlines()[1:], delimiter=",")
    centres = np.array([scores[k::3].mean(axis=0) for k in range(3)])
    nearest = np.linalg.norm(scores[:, None] - centres, axis=2).argmin(axis=1)
    assert np.mean(nearest == np.arange(len(scores)) % 3) > 0.9
    for paper in ("A4", "Letter"):
        pages = list(printed(page, paper))
        assert (len(pages) <= 10, "not a pass" in pages[0]) == (True, True)
    assert cli("ledger", "verify", folder).status == 0


@pytest.mark.slow
def test_compare_puts_every_algorithm_in_one_table(browser, cli, files, tmp_path):
    job = ("--no-secure-aggregation", "--components", 2, "--max-rounds", 200)
    outcome = cli("compare", *files, "--out", tmp_path, *job)
    assert outcome.status == 0, outcome.err
    rows = open_page(browser, tmp_path / "audit/report.html").locator("table").first.inner_text()
    # `private` alone needs more than the files.
    for name in set(BUILT_IN) - {"private"}:
        assert name in rows
        assert name in outcome.out
    assert cli("compare", *files, "--out", tmp_path).status == 2
