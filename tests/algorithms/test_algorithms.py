import numpy as np
import pytest
from sklearn.datasets import load_digits, load_wine

from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.errors import InputError
from fedsparse.geometry.penalties import L1
from fedsparse.geometry.stiefel import random_frame
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.problems.synthetic import decaying_spectrum, subgradient_start
from fedsparse.verification.verify import verify
from support import (
    correlation,
    eigenspace_gap,
    fit,
    heart,
    kkt_violation,
    paper_example,
    public_data,
    tissue,
    unlike_sites,
)

each_algorithm = pytest.mark.parametrize(
    "algorithm", [name for name, halves in SERVER_ALGORITHMS.items() if halves.server]
)


def by_class(load):
    table, labels = load(return_X_y=True)
    return [table[labels == label][:, table.std(axis=0) > 0] for label in np.unique(labels)]


@each_algorithm
@pytest.mark.parametrize(("penalty", "mu"), [("l1", 0.3), ("l21", 0.9)])
def test_result_is_stationary_on_the_pooled_data(algorithm, penalty, mu):
    tables = by_class(load_wine)
    job = {"penalty": penalty, "mu": mu, "components": 2, "secure_aggregation": False}
    found = fit(tables, algorithm=algorithm, **job)
    matrix, z = correlation(tables), found.loadings.values
    assert found.result.converged
    assert found.result.sparsity == np.mean(z == 0) > 0
    assert kkt_violation(matrix, z, mu, penalty) < 3e-6
    size = np.abs(z).sum() if penalty == "l1" else np.linalg.norm(z, axis=1).sum()
    assert found.result.objective == pytest.approx(-np.trace(z.T @ matrix @ z) / 2 + mu * size)


def test_the_stationarity_check_can_fail():
    tables = by_class(load_wine)
    z = fit(tables, algorithm="gram", mu=0.3).loadings.values
    assert kkt_violation(correlation(tables), z, 0.35) > 1e-3


@each_algorithm
@pytest.mark.slow
def test_without_a_penalty_it_is_pca(algorithm):
    tables = np.split(np.vstack(paper_example()), 2)
    # For all ten, ManPG-Ada needs thousands of rounds to reach this tolerance.
    p = 4 if algorithm == "manpg-ada" else 10
    found = fit(tables, algorithm=algorithm, mu=0, components=p, tol=1e-8, secure_aggregation=False)
    matrix = correlation(tables)
    assert eigenspace_gap(matrix, found.loadings.values) < 1e-5
    leading = np.linalg.eigvalsh(matrix)[::-1][:p]
    np.testing.assert_allclose(found.result.explained_variance_ratio, leading / 100, atol=1e-8)


def test_no_scale_uses_the_covariance_matrix():
    tables = by_class(load_wine)
    found = fit(tables, scale=False, mu=0, components=2)
    assert eigenspace_gap(np.cov(np.vstack(tables), rowvar=False), found.loadings.values) < 1e-4


@pytest.mark.slow
def test_dssal1_needs_under_half_of_manpgs_rounds_from_the_papers_start():
    tables = paper_example(2)
    matrix, frame = correlation(tables), random_frame(np.random.default_rng(1), 100, 10)
    start = subgradient_start(SparsePCA(L1(), 0.05), lambda z: matrix @ z, frame)
    common = {"start": start, "components": 10, "mu": 0.05, "secure_aggregation": False}
    # ManPG-Ada sees only the sum, so two sites take as many rounds as ten, in less time.
    manpg = fit(np.split(np.vstack(tables), 2), algorithm="manpg-ada", **common).result
    assert manpg.converged
    for options in ({}, {"paper_rules": True, "tol": 1e-6}):
        dssal1 = fit(tables, **options, **common).result
        assert dssal1.converged
        assert dssal1.rounds < manpg.rounds / 2
        assert dssal1.objective == pytest.approx(manpg.objective, rel=2e-3)


def test_paper_rules_fix_beta_by_the_papers_formula(tmp_path):
    tables, start = unlike_sites(), random_frame(np.random.default_rng(0), 8, 3)
    options = {"paper_rules": True, "secure_aggregation": False, "max_rounds": 12}
    fit(tables, start=start, folder=tmp_path, mu=0.2, **options)
    pooled = np.vstack(tables)
    own = (tables[0] - pooled.mean(axis=0)) / np.linalg.norm(pooled - pooled.mean(axis=0), axis=0)
    sent = verify(tmp_path).ledgers["site0"].messages
    betas = [float(entry.message().beta) for entry in sent if entry.kind == "dssal1-share"]
    assert betas == pytest.approx([0.1 * (np.linalg.norm(own.T @ own @ start) + 0.2)] * 6)


@pytest.mark.parametrize("algorithm", ["nystrom", "gram"])
def test_on_heart_the_start_leads_to_the_better_of_two_minima(algorithm):
    z = fit(heart(), algorithm=algorithm, components=3, mu=0.2).loadings.values
    np.testing.assert_allclose(z.T @ z, np.eye(3), atol=1e-9)
    assert 0.2 * np.abs(z).sum() - np.trace(z.T @ correlation(heart()) @ z) / 2 < -1.3013


def test_default_converges_on_heart_where_the_papers_rule_does_not():
    options = {"components": 3, "mu": 0.2, "max_rounds": 800, "secure_aggregation": False}
    assert not fit(heart(), paper_rules=True, **options).result.converged
    found = fit(heart(), **options)
    assert found.result.converged
    assert found.result.objective <= -1.29918
    assert kkt_violation(correlation(heart()), found.loadings.values, 0.2) < 3e-6


@pytest.mark.parametrize(
    ("algorithm", "objective", "rounds"), [("dssal1", -57.53, 999), ("nystrom", -58.26, 25)]
)
def test_tissue_in_consecutive_blocks(algorithm, objective, rounds):
    result = fit(tissue(), algorithm=algorithm, components=5, mu=1).result
    assert result.converged
    assert result.objective <= objective
    assert result.rounds <= rounds


def test_one_digit_a_site_converges_with_no_options():
    found = fit(by_class(load_digits), secure_aggregation=False).result
    assert found.converged
    assert 0.3 < found.sparsity < 0.75


def test_a_solver_that_takes_tiny_steps_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("fedsparse.algorithms.dssal1._HOLD", 1e9)
    start = random_frame(np.random.default_rng(0), 8, 3)
    found = fit(unlike_sites(), start=start, mu=0.2, max_rounds=60, secure_aggregation=False)
    assert not found.result.converged
    assert found.result.residual > 0.01


@each_algorithm
@pytest.mark.parametrize("limit", [1, 7, 20])
def test_round_limit_is_kept_and_the_loadings_stay_orthonormal(algorithm, limit):
    found = fit(unlike_sites(features=30), algorithm=algorithm, max_rounds=limit)
    assert found.result.rounds <= max(limit, 6)
    assert found.result.converged == (found.result.residual <= 1e-6)
    z = found.loadings.values
    np.testing.assert_allclose(z.T @ z, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("algorithm", ["dssal1", "nystrom", "gram"])
@pytest.mark.parametrize("target", [0.3, 0.7])
def test_sparsity_is_met(algorithm, target):
    result = fit(tissue(), algorithm=algorithm, sparsity=target).result
    assert result.converged
    assert result.sparsity == pytest.approx(target, abs=0.02)


def test_sparsity_counts_the_zeros_of_constant_columns():
    tables = [np.hstack([table, np.ones((len(table), 20))]) for table in unlike_sites(features=60)]
    found = fit(tables, algorithm="nystrom", sparsity=0.6)
    assert np.mean(found.loadings.values == 0) == pytest.approx(0.6, abs=0.02)
    assert not any("nearest" in warning for warning in found.warnings())


@each_algorithm
@pytest.mark.parametrize("components", [7, 8])
def test_as_many_components_as_features(algorithm, components):
    tables = unlike_sites()
    found = fit(tables, algorithm=algorithm, components=components, mu=0.05)
    assert found.result.converged
    assert kkt_violation(correlation(tables), found.loadings.values, 0.05) < 3e-6


@each_algorithm
def test_more_components_than_the_rank_is_an_error(algorithm):
    rng = np.random.default_rng(0)
    tables = list(rng.normal(size=(3, 20, 2)) @ rng.normal(size=(2, 12)))
    assert fit(tables, algorithm=algorithm, components=2, mu=0.1).result.converged
    with pytest.raises(InputError, match="only 2 independent"):
        fit(tables, algorithm=algorithm, components=3)


@pytest.mark.parametrize(("features", "components", "decay"), [(200, 10, 1.5), (300, 8, 2)])
def test_nystrom_stays_quick_where_the_last_component_has_little_variance(
    features, components, decay
):
    rng = np.random.default_rng(0)
    table = decaying_spectrum(rng, n_features=features, n_samples=2 * features, decay=decay)
    found = fit(np.split(table, 2), algorithm="nystrom", components=components, mu=0.1)
    assert found.result.converged
    assert found.result.rounds <= 15


def test_nystrom_converges_when_its_basis_must_shrink(monkeypatch):
    monkeypatch.setattr("fedsparse.algorithms.nystrom._SMALLEST_CAPACITY", 0)
    monkeypatch.setattr("fedsparse.algorithms.nystrom._COLUMNS_PER_COMPONENT", 10)
    tables = list(np.random.default_rng(0).normal(size=(2, 150, 80)))
    found = fit(tables, algorithm="nystrom", components=2, mu=0.05)
    assert found.result.converged
    assert found.result.rounds > 12
    assert kkt_violation(correlation(tables), found.loadings.values, 0.05) < 3e-6


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["nystrom", "gram"])
@pytest.mark.parametrize(
    ("features", "unit", "target"), [(14, 30, None), (40, 100, 0.4), (300, 200, None)]
)
def test_the_share_of_zeros_is_met_where_one_column_dwarfs_the_rest(
    algorithm, features, unit, target
):
    rng = np.random.default_rng(features)
    table = rng.normal(size=(200, 6)) @ rng.normal(size=(6, features))
    table += rng.normal(size=table.shape)
    table[:, 0] *= unit
    job = {"algorithm": algorithm, "components": 4, "scale": False, "sparsity": target}
    result = fit(np.split(table, 2), **job).result
    assert result.converged
    assert result.sparsity == pytest.approx(target or 0.5, abs=0.06)


@pytest.mark.parametrize("components", [2, 3, 4, 5])
def test_unscaled_heart_gets_about_half_zeros(components):
    tables = [np.genfromtxt(path, delimiter=",") for path in public_data("heart")]
    result = fit(tables, algorithm="nystrom", components=components, scale=False).result
    assert result.sparsity == pytest.approx(0.5, abs=0.05)
