"""`transform`, and the share of the variance that scores predict."""

import csv
import shutil
import subprocess

import numpy as np
import pytest

from omics import write_bed
from support import fit, genotypes, read_run, unlike_sites, write_sites, write_table

NAMES = [f"f{j}" for j in range(8)]


@pytest.fixture
def out(cli, files, tmp_path):
    job = ("--algorithm", "gram", "--mu", 0, "--components", 2, "--in-process")
    assert cli("run", *files, *job, "--out", tmp_path / "out").status == 0
    return tmp_path / "out"


def lines(outcome):
    assert outcome.status == 0, outcome.err
    return list(csv.reader(outcome.out.splitlines()))


@pytest.mark.parametrize("options", [{"nonzeros": (4,)}, {"mu": 0.3, "scale": False}])
def test_the_captured_share_is_that_of_a_regression_on_the_scores(options):
    tables = unlike_sites(features=30)
    found = fit(tables, algorithm="nystrom", **options)
    table = (np.vstack(tables) - found.result.means) / found.result.scales
    scores = table @ found.loadings.values
    predicted = [np.sum((np.linalg.qr(scores[:, :k])[0].T @ table) ** 2) for k in (1, 2, 3)]
    expected = np.diff([0, *predicted]) / np.sum(table**2)
    np.testing.assert_allclose(found.result.captured_variance_ratio, expected, rtol=1e-8)
    best = np.sum(np.linalg.svd(table, compute_uv=False)[:3] ** 2) / np.sum(table**2)
    assert found.result.plain_pca_variance_ratio == pytest.approx(best, rel=1e-3)


def test_identifiers_come_before_the_scores_and_stay_text(cli, out, files, tmp_path):
    rows = [[f"=p{k}", 100 + 3 * k, "f", *row] for k, row in enumerate(unlike_sites()[0].tolist())]
    named = write_table(tmp_path / "n.csv", np.array(rows, object), ["who", "id", "sex", *NAMES])
    plain, with_ids = (lines(cli("transform", out, named, *flag)) for flag in ((), ("--ids",)))
    assert (plain[0], with_ids[0]) == (["PC1", "PC2"], ["who", "id", "PC1", "PC2"])
    assert with_ids[2] == ["'=p1", "103", *plain[2]]
    assert [line[0] for line in lines(cli("transform", out, files[0], "--ids"))[:2]] == ["row", "1"]


def test_plink2_takes_the_scores_as_covariates(cli, tmp_path):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    beds = [write_bed(tmp_path / f"s{k}.bed", genotypes(60, 40, k)) for k in range(3)]
    cli("run", *beds, "--nonzeros", 8, "--in-process", "--out", tmp_path / "out")
    covariates = cli("transform", tmp_path / "out", beds[0], "--format", "plink").out
    assert covariates.startswith("#FID\tIID\tPC1\tPC2\tPC3\n")
    (tmp_path / "covar").write_text(covariates)
    people = [line.split()[:2] for line in beds[0].with_suffix(".fam").read_text().splitlines()]
    (tmp_path / "pheno").write_text(
        "".join(f"{f} {i} {k * 7 % 11}.5\n" for k, (f, i) in enumerate(people))
    )
    command = ["plink2", "--bfile", "s0", "--pheno", "pheno", "--glm", "--covar", "covar"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (tested,) = tmp_path.glob("*.glm.linear")
    assert "\tPC3\t60\t" in tested.read_text()


def test_absent_features_and_rows_of_gaps_are_fitted_on_what_there_is(cli, out, tmp_path):
    (result, z), rows = read_run(out), unlike_sites()[0][:4].copy()
    standard = (rows - result["means"]) / result["scales"]
    fewer = cli("transform", out, write_table(tmp_path / "a.csv", rows[:, 1:], NAMES[1:]))
    assert "lacks 1 of the 8 listed features: 'f0'" in fewer.err
    expected = np.linalg.lstsq(z[1:], standard[:, 1:].T)[0].T
    np.testing.assert_allclose(np.array(lines(fewer)[1:], float), expected)
    rows[1, 0] = rows[2, :5] = rows[3] = np.nan
    gappy = cli("transform", out, write_table(tmp_path / "b.csv", rows, NAMES))
    assert "2 rows (4, 5) lack over half" in gappy.err
    _, _, one_gap, thin, empty = lines(gappy)
    np.testing.assert_allclose(np.array(one_gap, float), standard[1, 1:] @ z[1:])
    np.testing.assert_allclose(np.array(thin, float), np.linalg.lstsq(z[5:], standard[2, 5:])[0])
    assert empty == ["", ""]
    other = write_sites(tmp_path / "other", [rows], list("abcdefgh"))
    assert cli("transform", out, *other).status == 2
