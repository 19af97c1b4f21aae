"""Private runs within sites, and on components that lie in a few columns."""

import numpy as np
import pytest

from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from support import fit, read_run, write_sites


def private(tables, epsilon, bounds=None, **job):
    common = bounds and Range(low=bounds[0], high=bounds[1])
    privacy = Privacy(epsilon=epsilon, colluders=1, common=common, releases=ReleasePlan())
    return fit(tables, algorithm="private", privacy=privacy, components=1, **job)


def planted(rows, columns, *, shift=0.0, spread=0.0):
    """The first ten columns go together, with either sign. Each of four sites has its own means."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, columns))
    table[:, :10] += 1.3 * rng.normal(size=(rows, 1)) * np.tile([1, -1], 5)
    scales = rng.lognormal(0, spread, columns)
    means = 3 * spread * rng.normal(size=columns)
    return [(t + means + rng.normal(0, shift, columns)) * scales for t in np.split(table, 4)]


def within(tables):
    return np.vstack([table - table.mean(axis=0) for table in tables])


def test_a_narrow_table_gives_the_components_and_scales_within_sites(seeded):
    tables = planted(4000, 12, shift=20, spread=0.5)
    found, centred = private(tables, 30, centre="site", mu=0), within(tables)
    values, vectors = np.linalg.eigh(np.corrcoef(centred.T))
    assert abs(vectors[:, -1] @ found.loadings.values[:, 0]) > 0.98
    assert found.result.scales == pytest.approx(centred.std(axis=0), rel=0.2)
    ((low, high),) = found.result.explained_variance_interval
    assert 0.3 < low < values[-1] / 12 < high < 0.9
    assert not any(found.result.means)


@pytest.mark.slow
@pytest.mark.parametrize("centre", ["pooled", "site"])
def test_a_few_related_columns_are_found_whatever_their_means_and_scales(centre, seeded):
    tables = planted(1600, 500, shift=30 * (centre == "site"), spread=1.5)
    found = private(tables, 8, centre=centre, nonzeros=(10,))
    assert np.count_nonzero(found.loadings.values[:10]) >= 9
    assert not found.result.noise_components


@pytest.mark.slow
def test_genotypes_are_nominated_when_their_seed_shows_nothing(seeded):
    tables = [np.digitize(table, (-0.7, 0.7)) * 1.0 for table in planted(2000, 1500)]
    found = private(tables, 8, (0, 2), nonzeros=(10,))
    assert np.count_nonzero(found.loadings.values[:10]) >= 9


@pytest.mark.slow
def test_the_commands_score_audit_and_refit_a_run_within_sites(cli, tmp_path, seeded):
    tables = planted(1200, 150, shift=30)
    files, out = write_sites(tmp_path, tables), tmp_path / "out"
    job = ("--epsilon=20", "--centre=site", "--components=1", "--nonzeros=10")
    cli("run", *files, "--in-process", *job, "--out", out)
    assert np.count_nonzero(read_run(out)[1][:10]) >= 9
    scores = np.loadtxt(cli("transform", out, files[1]).out.splitlines(), skiprows=1)
    assert scores.mean() == pytest.approx(0, abs=1e-9)
    assert abs(np.corrcoef(scores, tables[1][:, :10] @ np.tile([1, -1], 5))[0, 1]) > 0.95
    assert "5 ledgers agree" in cli("ledger", "verify", out).out
    assert "differences between" in cli("ledger", "show", out / "sites/site0").out
    cli("refit", out, "--nonzeros=4", "--out", tmp_path / "new")
    assert np.count_nonzero(read_run(tmp_path / "new")[1][:10]) == 4
    cli("audit", out)
    assert "mean and sd and missing_share not measured" in (out / "table1.csv").read_text()
