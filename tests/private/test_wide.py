"""`private` on wide tables, with no public ranges, and what it tells people of its limit."""

import numpy as np
import pytest
from scipy import stats

from fedsparse.describing import guarantee
from fedsparse.errors import InputError
from fedsparse.planning.locating import Locator
from fedsparse.planning.reading import Reading
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.protocol.private import SumBuckets
from fedsparse.trusted import filter as privacy_filter
from fedsparse.trusted import noise
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import buckets
from support import Findings, correlation, fit, needed_sigma, read_run, tissue, write_sites


def run(table, epsilon, common=None, **options):
    privacy = Privacy(epsilon=epsilon, colluders=1, common=common, releases=ReleasePlan())
    options = {"components": 2, **options}
    return fit(np.array_split(table, 4), algorithm="private", privacy=privacy, **options)


def planted(rows, columns, seed=0):
    """Two factors, each on every tenth column, and means that lie far apart."""
    rng = np.random.default_rng(seed)
    factors = np.arange(columns) % 10 == np.arange(2)[:, None]
    signal = rng.normal(size=(rows, 2)) * [2, 1.5] @ factors
    return signal + rng.normal(size=(rows, columns)) + rng.uniform(5, 9, columns)


def test_short_lists_are_found_where_the_fixed_schedule_finds_noise(seeded):
    table, common = planted(400, 1500), Range(low=-5, high=20)
    narrowed, fixed = (run(table, 8, common, nonzeros=(20,), max_rounds=n) for n in (50, 15))
    for found, least, most in ((narrowed, 0.9, 1), (fixed, 0, 0.6)):
        listed = np.flatnonzero(found.loadings.values.any(axis=1))
        assert least <= np.mean(listed % 10 < 2) <= most
    assert narrowed.result.noise_components == ()
    z = narrowed.loadings.values
    true = np.diag(z.T @ correlation([table]) @ z) / 1500
    np.testing.assert_allclose(narrowed.result.explained_variance_ratio, true, rtol=0.4)


@pytest.mark.parametrize(("columns", "allowed"), [(600, 27), (600, 30), (12, 17)])
def test_a_run_that_is_short_of_releases_leaves_some_out(seeded, monkeypatch, columns, allowed):
    rng = np.random.default_rng(0)
    table, related = rng.lognormal(size=(3000, columns)), columns // 3
    table[:, :related] += 3 * rng.normal(size=(3000, 1))
    assert run(table, 3, components=1, nonzeros=(4,)).result.rounds > allowed + 3
    monkeypatch.setattr(privacy_filter, "_MOST_ADAPTIVE_RELEASES", allowed)
    found = run(table, 3, components=1, nonzeros=(4,))
    assert np.count_nonzero(found.loadings.values[:related]) == 4
    assert not found.result.noise_components


def test_real_genes_keep_half_of_what_exact_lists_explain(seeded):
    table, matrix = np.vstack(tissue()), correlation(tissue())

    def explained(found):
        z = found.loadings.values
        return np.sum(np.linalg.cholesky(z.T @ matrix @ z).diagonal() ** 2)

    exact = explained(fit(tissue(), algorithm="nystrom", components=2, nonzeros=(25,)))
    kept = [explained(run(table, 8, nonzeros=(25,), seed=seed)) / exact for seed in range(3)]
    assert np.median(kept) > 0.5


@pytest.mark.parametrize("options", [{"mu": 0}, {"sparsity": 0.9}, {"mu": 0.1, "scale": False}])
def test_columns_that_were_not_measured_get_zeros_and_are_not_called_constant(seeded, options):
    found = run(planted(200, 2000), 4, Range(low=-5, high=20), **options)
    result = found.result
    unmeasured = np.isin(result.features, result.unmeasured_features)
    assert 0.3 < unmeasured.mean() < 1
    assert not found.loadings.values[unmeasured].any()
    assert (result.constant_features, result.format_version) == ((), 4)


def test_ranges_are_found_for_columns_of_any_size_and_a_lost_one_is_named(seeded):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 8)) + [0, 5, -9, 30, 0, 3, 3, 0]
    table *= [1, 1e-12, 1e3, 1, 1e30, 1e-3, 1e6, 1]
    table[3:, 7] = np.nan
    found = run(table, 2, mu=0, components=1)
    assert found.result.unlocated_features == found.result.unmeasured_features == ("x8",)
    assert any("'x8'" in warning and "--bounds" in warning for warning in found.warnings())
    np.testing.assert_allclose(found.loadings.values[:, 0], [*[7**-0.5] * 7, 0], atol=0.06)
    errors = (found.result.means[:7] - table[:, :7].mean(axis=0)) / table[:, :7].std(axis=0)
    assert np.abs(errors).max() < 0.2


def test_one_huge_column_does_not_drown_a_wide_table(seeded):
    table = planted(600, 400)
    table[:, 5] *= 1e9
    listed = np.flatnonzero(run(table, 6, nonzeros=(10,)).loadings.values.any(axis=1))
    assert np.mean(listed % 10 < 2) >= 0.9


@pytest.mark.parametrize(("rows", "columns"), [(200, 400), (800, 40)])
def test_pure_noise_is_marked(seeded, rows, columns):
    rng, unmarked = np.random.default_rng(0), 0
    for epsilon in (2, 8, 100) * 4:
        table = rng.normal(size=(rows, columns)) * rng.uniform(0.5, 2, columns)
        found = run(table, epsilon, Range(low=-9, high=9), nonzeros=(5,))
        unmarked += 2 - len(found.result.noise_components)
    assert unmarked <= 1


@pytest.mark.parametrize("flags", [(), ("--topology", "ring"), ("--no-secure-aggregation",)])
@pytest.mark.slow
def test_a_narrowed_run_is_verified_and_attacked(cli, seeded, tmp_path, flags):
    *tables, others = np.split(planted(320, 600), 4)
    files, holdout = write_sites(tmp_path, tables), write_sites(tmp_path / "other", [others])
    job = ("--epsilon", 3, "--nonzeros", 5, "--components", 2, "--in-process", *flags)
    outcome = cli("run", *files, *job, "--out", out := tmp_path / "out")
    looked_at = 600 - len(read_run(out)[0]["unmeasured_features"])
    assert f"{looked_at} of 600 columns were looked at" in outcome.out
    assert cli("ledger", "verify", out).status == 0
    audit = cli("audit", out, "--data", *files, "--holdout", *holdout, "--fail-on", "recovered")
    assert (audit.status, "at most 5.3 participants in 100" in audit.out) == (0, True)
    found = Findings(out)
    assert found.one(adversary="server", attack="records", site=None)["verdict"] == "not-recovered"
    assert found.one(adversary="server", attack="membership", site=None)["auc"] < 0.75
    assert cli("audit", out / "sites/site1").status == 0


@pytest.mark.parametrize(("epsilon", "found"), [(1, 0.019), (3, 0.053), (8, 0.29), (17, 0.95)])
def test_the_limit_for_a_person_holds_against_the_best_test(epsilon, found):
    limit = guarantee.picked_out(Privacy(epsilon=epsilon, colluders=1))
    assert limit == pytest.approx(found, rel=0.03)
    # By Neyman and Pearson, no test does better against Gaussian noise than a threshold.
    rho, sigma = noise.rho_of(epsilon, 1e-6), needed_sigma(epsilon, 1e-6)
    for false_alarms in (1e-9, 0.01, 0.5):
        best = stats.norm.sf(stats.norm.isf(false_alarms) - 1 / sigma)
        assert best <= guarantee.chance_with(rho, false_alarms) <= 1


def test_check_helps_to_choose_epsilon_and_its_policy_line_works(cli, files, tmp_path):
    outcome = cli("check", files[0], "--epsilon", 20)
    assert "membership is no longer protected" in outcome.out
    lines = [line for line in outcome.out.splitlines() if "epsilon_budget = " in line]
    assert [line.split()[0] for line in lines] == ["1", "3", "8", "20"]
    assert (outcome.status, "at most 29 in 100" in lines[2]) == (4, True)
    (policy := tmp_path / "policy.toml").write_text(lines[3][lines[3].index("epsilon_budget") :])
    assert cli("check", files[0], "--epsilon", 20, "--policy", policy).status == 0


def test_a_bucket_that_noise_alone_has_filled_does_not_set_a_range():
    locator, rng = Locator(2000), np.random.default_rng(0)
    query = SumBuckets(
        centre=np.zeros(2000), scales=np.ones(2000), lowest=-10, highest=17, together=False
    )
    table = rng.uniform(20, 60, (30, 2000))
    counts = buckets.sum_buckets(query, Ranges.endless(2000)).function(
        table
    ) / buckets.bucket_weight(2000)
    locator.absorb(Reading(query, rng.normal(counts), 1.0))
    assert locator.located.all()
    assert 60 < locator.high.min() <= locator.high.max() < 1e4


@pytest.mark.parametrize("size", [1e90, 1e-90])
def test_extreme_sizes_without_scaling_or_bounds_are_a_clear_error(seeded, size):
    with pytest.raises(InputError, match="--scale"):
        run(size * planted(600, 30), 3, mu=0, scale=False)


def test_check_says_when_the_rows_are_too_few_to_find_each_range(cli, files):
    job = ("check", files[0], "--epsilon", 1)
    assert "can find the ranges of only" in cli(*job).out
    assert (
        "can find the ranges"
        not in cli(*job, "--rows", 5000).out + cli(*job, "--bounds", "0:1").out
    )
