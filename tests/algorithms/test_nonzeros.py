from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from sklearn.datasets import load_iris, load_wine

from fedsparse import FederatedSparsePCA
from fedsparse.errors import InputError
from support import correlation, eigenspace_gap, fit, hapmap, read_run, tissue, unlike_sites

both = pytest.mark.parametrize("algorithm", ["nystrom", "gram"])


def added_variances(tables, z):
    """By a QR factorisation of the pooled scores."""
    pooled = np.vstack(tables)
    pooled = np.nan_to_num(pooled - np.nanmean(pooled, axis=0))
    return np.diag(np.linalg.qr(pooled / np.linalg.norm(pooled, axis=0) @ z, mode="r")) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "count", "least", "algorithm"),
    [
        (tissue, 25, 65, "nystrom"),
        (tissue, 25, 65, "gram"),
        (lambda: np.array_split(hapmap(), 4), 200, 104, "nystrom"),
    ],
)
def test_short_lists_from_real_data_keep_their_variance_in_few_rounds(
    load, count, least, algorithm
):
    tables = load()
    found = fit(tables, algorithm=algorithm, components=5, nonzeros=(count,))
    z, variances = found.loadings.values, added_variances(tables, found.loadings.values)
    assert (found.result.converged, found.result.rounds <= 20) == (True, True)
    assert list(np.count_nonzero(z, axis=0)) == [count] * 5
    np.testing.assert_allclose(z.T @ z, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(found.result.explained_variance_ratio, variances / len(z), rtol=1e-6)
    assert variances.sum() >= least


@both
def test_planted_components_are_found_supports_and_all(algorithm):
    rng, planted = np.random.default_rng(0), np.zeros((400, 3))
    for column, support in enumerate(np.split(rng.permutation(400)[:45], [20, 35])):
        planted[support, column] = rng.choice([-1, 1], len(support))
    table = rng.normal(size=(300, 3)) @ planted.T + rng.normal(size=(300, 400))
    z = fit(np.split(table, 3), algorithm=algorithm, nonzeros=(20, 15, 10)).loadings.values
    assert np.array_equal(z != 0, planted != 0)
    assert np.abs(np.diag(z.T @ planted) / np.linalg.norm(planted, axis=0)).min() > 0.99


@both
def test_each_component_is_the_best_of_all_supports_on_a_small_table(algorithm):
    tables = np.array_split(load_wine().data, 3)
    matrix, z = correlation(tables), fit(tables, algorithm=algorithm, nonzeros=(4,)).loadings.values
    for index, variance in enumerate(added_variances(tables, z)):
        earlier, best = z[:, :index], 0
        image = matrix @ earlier
        rest = matrix - image @ np.linalg.solve(earlier.T @ image, image.T)
        for support in map(list, combinations(range(13), 4)):
            free = null_space(np.vstack([earlier[support].T, np.zeros(4)]))
            best = max(best, np.linalg.eigvalsh(free.T @ rest[support][:, support] @ free)[-1])
        assert variance == pytest.approx(best, rel=1e-6)


@both
def test_with_every_feature_allowed_it_is_pca(algorithm):
    z = fit(unlike_sites(), algorithm=algorithm, nonzeros=(99,)).loadings.values
    assert eigenspace_gap(correlation(unlike_sites()), z) < 1e-6


@settings(max_examples=40)
@given(st.integers(0, 999), st.lists(st.integers(1, 6), min_size=1, max_size=6), st.booleans())
def test_any_counts_give_orthonormal_loadings_or_the_remedy(seed, counts, scale):
    options = {"components": len(counts), "nonzeros": counts, "secure_aggregation": False}
    try:
        found = fit(unlike_sites(seed, features=6), algorithm="nystrom", scale=scale, **options)
    except InputError as error:
        assert "Raise --nonzeros" in str(error)  # noqa: PT017
        return
    z = found.loadings.values
    assert found.result.converged
    assert (np.count_nonzero(z, axis=0) <= counts).all()
    np.testing.assert_allclose(z.T @ z, np.eye(len(counts)), atol=1e-12)


def test_the_command_the_job_file_and_the_estimator_agree(cli, files, tmp_path):
    (tmp_path / "job.toml").write_text("nonzeros = [3, 2]\n")
    (tmp_path / "mu.toml").write_text("mu = 0.5\n")
    expected = FederatedSparsePCA(n_nonzeros=[3, 2]).fit(unlike_sites()).components_.T
    assert list(np.count_nonzero(expected, axis=0)) == [3, 2]
    for flags in (
        ("--job", tmp_path / "job.toml"),
        ("--job", tmp_path / "mu.toml", "--nonzeros", "3,2"),
    ):
        out = tmp_path / flags[1].stem
        assert cli("run", *files, "--in-process", "--out", out, *flags).status == 0
        assert read_run(out)[0]["algorithm"] == "nystrom"
        np.testing.assert_allclose(read_run(out)[1], expected, atol=1e-9)
        assert cli("ledger", "verify", out).status == 0
    assert "--nonzeros 3,2" in cli("audit", out).out


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (("--mu", 0.1), "give one of them"),
        (("--algorithm", "dssal1"), "nystrom or gram"),
        (("--algorithm", "rextra"), "nystrom or gram"),
        (("--nonzeros", "2", "--components", 3), "one for each"),
        (("--nonzeros", "0"), "--nonzeros"),
        (("--nonzeros", "few"), "--nonzeros"),
        (("--penalty", "l21"), "give one of them"),
    ],
)
def test_jobs_that_cannot_have_it_name_the_remedy(cli, files, tmp_path, flags, remedy):
    outcome = cli("run", *files, "--in-process", "--out", tmp_path, "--nonzeros", 2, *flags)
    assert (outcome.status, remedy in outcome.err) == (2, True)


def test_a_run_out_of_rounds_still_gives_short_lists():
    found = fit(tissue(), algorithm="nystrom", nonzeros=(10,), max_rounds=6)
    assert (found.result.converged, found.result.rounds) == (False, 6)
    assert list(np.count_nonzero(found.loadings.values, axis=0)) == [10] * 3


def test_a_penalty_that_collapses_a_component_or_zeroes_nothing_says_so():
    collapsed = fit(tissue(), algorithm="gram", components=5, sparsity=0.95).warnings()
    assert any("collapsed" in text and "--nonzeros" in text for text in collapsed)
    assert not fit(tissue(), algorithm="gram", components=5, mu=1).warnings()
    dense = fit(np.split(load_iris().data, 3), algorithm="gram")
    assert dense.result.sparsity == 0
    assert any("no loading is zero" in text for text in dense.warnings())


@pytest.mark.parametrize("algorithm", ["gram", "nystrom"])
@pytest.mark.parametrize("larger", [[1, 2, 3], [4, 5, 6]])
def test_a_dominant_column_does_not_blind_the_search_for_later_components(algorithm, larger):
    rng = np.random.default_rng(0)
    groups = np.repeat(rng.normal(size=(600, 2)), 3, axis=1) + 0.3 * rng.normal(size=(600, 6))
    table = np.hstack([1e5 * rng.normal(size=(600, 1)), groups])
    table[:, larger] *= 1.2
    job = {"algorithm": algorithm, "components": 2, "nonzeros": (1, 3), "scale": False}
    assert np.flatnonzero(fit(np.split(table, 3), **job).loadings.values[:, 1]).tolist() == larger


@pytest.mark.parametrize("algorithm", ["nystrom", "gram"])
def test_nor_does_it_keep_a_right_answer_from_counting_as_converged(algorithm):
    rng = np.random.default_rng(0)
    groups = np.repeat(rng.normal(size=(600, 2)) * [1, 0.9], 3, axis=1)
    table = np.hstack([1e5 * rng.normal(size=(600, 1)), groups + 0.3 * rng.normal(size=(600, 6))])
    job = {"algorithm": algorithm, "components": 3, "nonzeros": (1, 3, 3), "scale": False}
    found = fit(np.split(table, 3), **job)
    assert [np.flatnonzero(z).tolist() for z in found.loadings.values.T] == [
        [0],
        [1, 2, 3],
        [4, 5, 6],
    ]
    assert found.result.converged


@both
@pytest.mark.parametrize("counts", [(5, 5), (7, 5)])
def test_a_spare_place_keeps_no_feature_out_of_a_later_component(algorithm, counts):
    rng = np.random.default_rng(1)
    causes = rng.normal(size=(300, 2)) @ [[3, 0.3], [0, 1.1]]
    table = np.c_[np.repeat(causes, [4, 5], axis=1), np.zeros((300, 3))]
    tables = np.split(table + rng.normal(size=table.shape), 3)
    found = fit(tables, algorithm=algorithm, components=2, nonzeros=counts)
    z, matrix, apart = found.loadings.values, correlation(tables), np.zeros((12, 2))
    for column, group in enumerate((slice(4), slice(4, 9))):
        apart[group, column] = np.linalg.eigh(matrix[group, group])[1][:, -1]
    assert (found.result.converged, np.flatnonzero(z[:, 1]).tolist()) == (True, [4, 5, 6, 7, 8])
    assert added_variances(tables, z).sum() >= added_variances(tables, apart).sum() - 1e-9
