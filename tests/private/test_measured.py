"""What a private run says about itself, against the truth."""

import io

import numpy as np
import pytest

from fedsparse import FederatedSparsePCA
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.resources import traffic
from support import correlation, fit, read_run, write_sites

ROWS, DRAWS = 3600, 5


def run(table, bounds=None, epsilon=3, **job):
    common = Range(low=bounds[0], high=bounds[1]) if bounds else None
    privacy = Privacy(epsilon=epsilon, colluders=1, releases=ReleasePlan(), common=common)
    return fit(np.array_split(table, 3), algorithm="private", privacy=privacy, **job)


def two_factors(rows=ROWS, columns=8):
    rng = np.random.default_rng(0)
    blocks = np.arange(columns) // 3 == np.arange(2)[:, None]
    return rng.normal(size=(rows, 2)) * [1.5, 1] @ blocks + rng.normal(size=(rows, columns))


@pytest.mark.parametrize("columns", [8, 60])
def test_the_forecast_of_rounds_traffic_and_disk_is_near_the_truth(seeded, tmp_path, columns):
    result = run(two_factors(columns=columns), (-9, 9), folder=tmp_path, components=2).result
    forecast = traffic.bytes_of_a_site(result.job, result.features, genotypes=False)
    assert forecast[::2] == pytest.approx((result.bytes_sent / 3, result.rounds), rel=0.25)
    for party, senders in (("sites/site0", 1), ("server", 3)):
        on_disk = sum((tmp_path / party / n).stat().st_size for n in ("ledger.jsonl", "arrays.bin"))
        expected = traffic.ledger_bytes(result.job, *forecast, senders)
        assert expected == pytest.approx(on_disk, rel=0.35)


def rare_flags():
    table = two_factors()
    table[:, :3] = table[:, :3] > np.quantile(table[:, 0], 0.97)
    return table


def mostly_gaps():
    table = two_factors() * 6 + 90
    table[:, 1:3][np.random.default_rng(1).random((ROWS, 2)) < 0.7] = np.nan
    return table


def skewed():
    return np.exp(two_factors() / 2)


def true_shares(table, z):
    filled = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    return np.diag(np.linalg.cholesky(z.T @ correlation([filled]) @ z)) ** 2 / table.shape[1]


@pytest.mark.parametrize("make", [rare_flags, mostly_gaps, skewed])
def test_means_and_the_scores_variance_are_right_for_awkward_columns(seeded, make):
    table, errors, ratios = make(), [], []
    for _ in range(DRAWS):
        found = run(table, components=2, nonzeros=(3,))
        means, scales = np.array(found.result.means), np.array(found.result.scales)
        errors.append(np.max(abs(means - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)))
        scores = np.nan_to_num((table - means) / scales) @ found.loadings.values
        stated = np.array(found.result.explained_variance_ratio) * table.shape[1]
        ratios.append(np.max(np.abs(np.log(scores.var(axis=0) / stated))))
    assert np.median(errors) < 0.25
    assert np.median(ratios) < np.log(2)


@pytest.mark.parametrize("make", [rare_flags, skewed])
def test_a_run_with_next_to_no_noise_has_the_true_scales_and_shares(seeded, make):
    """It stands for a study of 200,000 people at epsilon 3, and is quicker."""
    table = make()
    for _ in range(2):
        found = run(table, (-100, 100), epsilon=1000, components=2, mu=0)
        np.testing.assert_allclose(found.result.scales, table.std(axis=0), rtol=0.1)
        shares = np.linalg.eigvalsh(correlation([table]))[:-3:-1] / table.shape[1]
        np.testing.assert_allclose(found.result.explained_variance_ratio, shares, rtol=0.06)


@pytest.mark.parametrize(("rows", "columns"), [(900, 8), (900, 600)])
def test_the_intervals_hold_the_true_shares(seeded, rows, columns):
    table, held = two_factors(rows, columns), []
    for _ in range(10):
        found = run(table, (-9, 9), components=2, nonzeros=(3,))
        low, high = np.transpose(found.result.explained_variance_interval)
        shares = true_shares(table, found.loadings.values)
        held += list((low <= shares) & (shares <= high))
        assert high.max() < 8 / columns
    assert np.mean(held) >= 0.85


def test_many_components_of_unrelated_columns_are_marked(seeded):
    table = np.random.default_rng(0).binomial(2, 0.3, (900, 1500)).astype(float)
    found = run(table, (0, 2), components=8, nonzeros=(30,))
    assert len(found.result.noise_components) >= 7


def test_tight_bounds_are_named_at_the_site_and_transform_clips_as_the_run_did(cli, tmp_path):
    table = two_factors(1500)
    table[:, 4] += 8
    files, out = write_sites(tmp_path, np.split(table, 3)), tmp_path / "out"
    job = ("--epsilon", 3, "--bounds=-8:8", "--components", 2, "--mu", 0, "--in-process")
    outcome = cli("run", *files, *job, "--out", out)
    outside = np.count_nonzero(table[:500, 4] > 8)
    assert f"{outside} of 500 values of 'f4' lie outside -8 to 8" in outcome.err
    assert "95% interval" in outcome.out
    result, z = read_run(out)
    scores = np.loadtxt(io.StringIO(cli("transform", out, files[0]).out), delimiter=",", skiprows=1)
    expected = (table[:500].clip(-8, 8) - result["means"]) / result["scales"] @ z
    np.testing.assert_allclose(scores, expected, atol=1e-8)
    assert cli("plot", out, "--out", tmp_path / "picture.png").status == 0


def test_the_estimator_gives_intervals_and_clips_too(seeded):
    table = two_factors(1500)
    model = FederatedSparsePCA(2, mu=0, epsilon=3, bounds=(-3, 3)).fit(np.split(table, 3))
    expected = (table.clip(-3, 3) - model.mean_) / model.scale_ @ model.components_.T
    np.testing.assert_allclose(model.transform(table), expected, atol=1e-8)
    low, high = model.explained_variance_interval_.T
    assert (
        (low <= model.explained_variance_ratio_) & (model.explained_variance_ratio_ <= high)
    ).all()


def test_a_run_that_could_not_measure_says_so(seeded):
    found = run(two_factors(), (-9, 9), mu=0, max_rounds=15)
    assert not found.result.explained_variance_interval
    assert any("were not measured" in warning for warning in found.warnings())
