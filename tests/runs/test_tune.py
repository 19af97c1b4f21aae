"""`tune`: its frequencies and its curve, against the rows that it never sees."""

import csv

import numpy as np
import pytest

from support import correlation, read_run, unlike_sites, write_sites


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def planted():
    """Three columns follow a factor closely. Six more follow it loosely, and all alike."""
    rng = np.random.default_rng(0)
    weights = np.r_[[3] * 3, [1] * 6, [0] * 21]
    return np.split(rng.normal(size=(600, 1)) * weights + rng.normal(size=(600, 30)), 3)


def tuned(cli, tmp_path, tables, *flags, draws=12):
    files, out = write_sites(tmp_path, tables), tmp_path / "out"
    assert cli("run", *files, *flags, "--in-process", "--out", out).status == 0
    for file in files:
        file.unlink()
    outcome = cli("tune", out, "--draws", draws)
    assert outcome.status == 0, outcome.err
    return outcome, out


@pytest.mark.parametrize("flags", [(), ("--algorithm", "gram"), ("--topology", "ring")])
def test_firm_features_come_back_and_one_of_many_equals_does_not(cli, tmp_path, flags):
    outcome, out = tuned(
        cli, tmp_path, planted(), "--nonzeros", 4, "--components", 1, *flags, draws=30
    )
    found = {
        line["feature"]: float(line["frequency"]) for line in table(out / "tuning/stability.csv")
    }
    listed = np.flatnonzero(read_run(out)[1])
    assert [found[f"f{j}"] for j in listed[:3]] == [1, 1, 1]
    assert found[f"f{listed[3]}"] < 0.8
    assert (out / "tuning/tuning.png").read_bytes().startswith(b"\x89PNG")
    assert "too thin" not in outcome.err
    assert cli("ledger", "verify", out).status == 0


def test_the_curve_is_what_runs_with_those_lengths_give(cli, tmp_path):
    tables = unlike_sites(features=12)
    outcome, out = tuned(cli, tmp_path, tables, "--nonzeros", 2, "--components", 2)
    lines = table(out / "tuning/curve.csv")
    curve = {
        (int(p["nonzeros"]), int(p["components"])): float(p["captured_variance_ratio"])
        for p in lines
    }
    assert curve[2, 2] == pytest.approx(sum(read_run(out)[0]["captured_variance_ratio"]), rel=0.02)
    best = np.linalg.eigvalsh(correlation(tables))[::-1].cumsum() / 12
    np.testing.assert_allclose([curve[12, k] for k in (1, 2, 3, 4)], best[:4])
    enough = min(k for (k, p), share in curve.items() if p == 2 and share >= 0.9 * best[1])
    assert f"Suggested: --nonzeros {enough}." in outcome.out


@pytest.mark.parametrize("flags", [(), ("--algorithm", "dr-proxgt", "--tol", 1e-3)])
def test_few_products_are_called_too_thin(cli, tmp_path, flags):
    outcome, _ = tuned(cli, tmp_path, planted(), "--mu", 0.3, "--components", 1, *flags, draws=2)
    assert "too thin to tell" in outcome.err
    assert "--algorithm nystrom" in outcome.err


def test_more_noise_makes_a_list_less_steady(cli, tmp_path):
    def steadiness(epsilon):
        job = ("--nonzeros", 9, "--components", 1, "--epsilon", epsilon, "--bounds", "-12:12")
        outcome, out = tuned(cli, tmp_path / str(epsilon), planted(), *job)
        assert "allow for the noise" in outcome.err
        return np.mean(
            [float(line["frequency"]) for line in table(out / "tuning/stability.csv")[:9]]
        )

    assert steadiness(0.2) < 0.85 < 0.95 < steadiness(50)


def test_it_follows_one_noisy_release_too_and_refuses_a_sites_folder(cli, tmp_path):
    job = ("--algorithm", "gram", "--nonzeros", 3, "--epsilon", 9, "--bounds", "-12:12")
    outcome, out = tuned(cli, tmp_path, planted(), *job, draws=2)
    assert "PC3: on average" in outcome.out
    refused = cli("tune", out / "sites/site1")
    assert (refused.status, "server" in refused.err) == (2, True)
