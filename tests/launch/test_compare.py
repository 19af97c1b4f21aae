"""`compare` with a private run beside exact ones."""

import csv

import pytest

from fedsparse.attacks.report import figures
from support import read_run, unlike_sites, write_sites


@pytest.mark.slow
def test_only_private_gets_the_noise_and_the_picture_parts_the_papers_two(
    cli, tmp_path, monkeypatch
):
    # With so many columns the audit does not try unmixing, which is slow and not looked at here.
    files = write_sites(tmp_path / "data", unlike_sites(features=18))
    grids, draw = [], figures._draw_grid
    monkeypatch.setattr(figures, "_draw_grid", lambda *given: (grids.append(given), draw(*given)))
    names = "private,dssal1,manpg-ada"
    flags = ("--algorithms", names, "--epsilon", 8, "--bounds=-20:20", "--max-rounds", 40)
    outcome = cli("compare", *files, "--out", tmp_path, *flags)
    assert outcome.status == 0, outcome.err
    jobs = {name: read_run(tmp_path / "runs" / name)[0]["job"] for name in names.split(",")}
    assert [name for name, job in jobs.items() if job["privacy"]] == ["private"]
    with (tmp_path / "compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ["epsilon 8" in row["protection"] for row in rows] == [True, False, False]
    assert len({row["mu"] for row in rows}) == 1
    for text in (outcome.out, (tmp_path / "audit/report.html").read_text()):
        assert "Only private ran with differential privacy (epsilon 8)" in text
        assert "(with noise)" in text
    # Least squares on the sums is where the DSSAL1 paper's two methods differ.
    cells = grids[-1][1].cells
    assert (cells["manpg-ada"][0][0], cells["dssal1"][0][0]) == ("recovered", "not-recovered")


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (("--algorithms", "gram,private"), "needs --epsilon"),
        (("--algorithms", "gram", "--epsilon", 3), "Add private to --algorithms"),
        (("--algorithms", "gram", "--delta", 1e-7), "no effect without --epsilon"),
    ],
)
def test_no_epsilon_is_made_up_or_passed_over(cli, files, tmp_path, flags, remedy):
    outcome = cli("compare", *files, "--out", tmp_path / "out", *flags)
    assert (outcome.status, remedy in outcome.err) == (2, True)
    assert not (tmp_path / "out").exists()
