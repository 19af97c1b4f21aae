"""The manual's commands and Python run as printed.

Those for stock Flower are run by cli/test_stock_flower.py, and `make demo` by the demo's test.
"""

import json
import re
import signal

import numpy as np
import pytest

import pages
from fedsparse import __version__
from fedsparse.demo import breast_cancer, genotypes, laboratories
from fedsparse.verification.verify import verify
from support import ROOT, fit, read_run, text_of, unlike_sites, wait_for
from walk import GUIDES, SITES, Walk


@pytest.mark.slow
@pytest.mark.parametrize("page", pages.ALONE, ids=lambda page: page.name)
def test_a_page_that_one_person_follows(page, cli, tmp_path, monkeypatch):
    breast_cancer.load_sites().save(tmp_path / "fedsparse-demo/data")
    laboratories.save(tmp_path / "fedsparse-demo/data/labs")
    genotypes.load_sites().save(tmp_path / "fedsparse-demo/data/wide")
    monkeypatch.chdir(tmp_path)
    for block in pages.blocks(text := page.read_text(), "python"):
        exec(block, {})
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block)
    for command in pages.commands(text):
        if not pages.is_set_up(command):
            program, *words = pages.words(command, tmp_path)
            outcome = cli(*words)
            assert (program, outcome.status) == ("fedsparse", 0), (command, outcome.err)


@pytest.mark.slow
def test_the_guides_lead_from_keys_to_a_close_out(processes, tmp_path):
    tables = unlike_sites(rows=(700, 500, 800))
    walk, hub = Walk(processes, tmp_path, tables, GUIDES), tmp_path / "coordinator"
    walk.run("coordinator", "fedsparse check example.csv --template")
    lines = (hub / "dictionary.csv").read_text().splitlines(keepends=True)
    (hub / "dictionary.csv").write_text("".join(each for each in lines if "outcome" not in each))
    for site in SITES:
        walk.send(f"{site}/data.csv", f"coordinator/made-up-{site}.csv")
    checks = [
        walk.start("coordinator", "fedsparse run"),
        walk.start("coordinator", "fedsparse check example.csv --dictionary"),
        walk.start("north", "fedsparse check data.csv"),
    ]
    fingerprint = walk.up_to_the_study()
    for check in checks:
        check.ends(0)
    for site in SITES:
        (tmp_path / site / "policy.toml").write_text(pages.blocks(GUIDES, "toml")[0])
    assert fingerprint in walk.run("west", "fedsparse study review")
    assert [path.name for path in (tmp_path / "west/review").iterdir()] == ["review.html"]
    walk.at_sites("fedsparse study approve")

    answering = walk.start("coordinator", "fedsparse ping --certs hub", fresh=True)
    wait_for(lambda: "answering tests" in answering.output)
    assert "reached 'server'" in walk.run("south", "fedsparse ping --certs keys")
    answering.send_signal(signal.SIGINT)
    answering.ends(0)

    server = walk.start("coordinator", "fedsparse server --study", fresh=True)
    for said in walk.at_sites("fedsparse client data.csv --study"):
        assert fingerprint in said
        assert "no pins need be typed" in said
    server.ends(0)
    hello = verify(hub / "out").sent_by("north")[0]
    assert hello.fields["columns"] == [f"f{j}" for j in range(1, 8)]
    # The planted factors run through every third column.
    first = np.flatnonzero(read_run(hub / "out")[1][:, 0])
    assert np.bincount(first % 3).max() >= 2

    after = [
        walk.start("north", "fedsparse ledger verify"),
        walk.start("south", "fedsparse audit mine"),
        walk.start("coordinator", "fedsparse audit out"),
    ]
    assert all(fingerprint in process.ends(0) for process in after)
    audit = hub / "out/audit"
    assert json.loads((audit / "audit.json").read_text())["study"] == fingerprint
    assert all(site in (audit / "report.html").read_text().split(fingerprint)[1] for site in SITES)
    assert "IRB 41" in text_of(tmp_path / "south/mine/audit/report.html")
    assert len(walk.run("west", "fedsparse transform").splitlines()) > len(tables[2])
    assert "Risk factors" in walk.run("west", "fedsparse budget")
    walk.run("coordinator", "fedsparse refit")
    assert np.count_nonzero(read_run(hub / "shorter")[1], axis=0).max() == 2

    walk.run("coordinator", "fedsparse certs renew")
    assert "south = " in walk.run("coordinator", "fedsparse certs fingerprint")
    server = walk.start("coordinator", "fedsparse server --certs hub --sites")
    walk.at_sites("fedsparse client data.csv --certs keys")
    server.ends(0)
    walk.at_sites("fedsparse peer")
    expected = fit(tables, algorithm="nystrom").loadings.values
    for folder in (hub / "trial", tmp_path / "west/peer-out"):
        np.testing.assert_allclose(read_run(folder)[1], expected, atol=1e-5)
    assert not walk.left


def test_the_commands_that_set_up_and_tidy(processes, tmp_path):
    printed = {c for page in pages.WRITTEN for c in pages.commands(page.read_text())}
    by_ci = {"make lint", "make test", "make test-slow"}
    by_tests = {pages.ACTIVATE, "make install", "make format", "make docs", "make demo"}
    assert set(filter(pages.is_set_up, printed)) <= by_ci | by_tests
    assert by_ci <= set(re.findall(r"make [\w-]+", (ROOT / ".ci/run").read_text()))
    (tmp_path / "docs").mkdir()
    (tmp_path / "untidy.py").write_text("x=1")
    for target in ("install", "format", "docs"):
        pages.make(processes, tmp_path, target).ends(0)
    assert (tmp_path / "untidy.py").read_text() == "x = 1\n"
    for page in pages.GENERATED:
        assert (tmp_path / "docs" / page.name).read_text() == page.read_text(), "run `make docs`"
    activated = processes.command("sh", "-c", f"{pages.ACTIVATE} && fedsparse --version")
    assert __version__ in activated.ends(0)
