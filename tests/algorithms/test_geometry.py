import numpy as np
import pytest
from scipy.linalg import polar as scipy_polar

from fedsparse.geometry import stiefel
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.geometry.proximal import TangentProx, orthonormalise_keeping_zeros
from fedsparse.problems.sparse_pca import Gram, adjusted_variances


@pytest.mark.parametrize("condition", [1, 5, 1e7])
def test_polar_matches_scipy(condition):
    matrix = np.random.default_rng(0).normal(size=(30, 4)) * [1, 1, 1, condition]
    np.testing.assert_allclose(stiefel.polar(matrix), scipy_polar(matrix)[0], atol=1e-8)


def test_subspace_distance_is_that_of_the_projectors():
    rng = np.random.default_rng(1)
    x, z = stiefel.random_frame(rng, 9, 3), stiefel.random_frame(rng, 9, 3)
    assert stiefel.subspace_distance(x, z) == pytest.approx(np.linalg.norm(x @ x.T - z @ z.T))


def test_varimax_undoes_a_rotation_of_disjoint_columns():
    planted = np.kron(np.eye(3), np.ones((4, 1))) / 2
    found = stiefel.varimax(planted @ stiefel.random_frame(np.random.default_rng(2), 3, 3))
    assert np.count_nonzero(np.abs(found) > 1e-5) == 12


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("seed", range(8))
def test_proximal_step_is_tangent_and_beats_every_tangent_neighbour(name, seed):
    rng, penalty, mu, step = np.random.default_rng(seed), PENALTIES[name], 2.0**seed / 16, 0.3
    z, gradient = stiefel.random_frame(rng, 12, 4), rng.normal(size=(12, 4))
    move = TangentProx(penalty, mu).newton(z, gradient, step) - z
    assert np.abs(z.T @ move + move.T @ z).max() < 1e-11

    def cost(d):
        return np.vdot(gradient, d) + np.vdot(d, d) / (2 * step) + mu * penalty.value(z + d)

    nudges = (1e-4 * stiefel.tangent(z, rng.normal(size=z.shape)) for _ in range(200))
    assert cost(move) <= min(cost(move + nudge) for nudge in nudges) + 1e-12


def test_uzawa_and_newton_agree():
    rng = np.random.default_rng(3)
    z, gradient = stiefel.random_frame(rng, 40, 3), rng.normal(size=(40, 3))
    uzawa = TangentProx(PENALTIES["l1"], 0.3)
    steps = [uzawa.uzawa(z, gradient, 0.2, 1e-12) for _ in range(10)]
    assert steps[-1][1]
    exact = TangentProx(PENALTIES["l1"], 0.3).newton(z, gradient, 0.2)
    np.testing.assert_allclose(steps[-1][0], exact, atol=1e-10)


def test_orthonormalising_keeps_zeros():
    z = stiefel.random_frame(np.random.default_rng(4), 60, 4)
    rough = np.where(np.abs(z) < 0.05, 0, z)
    exact = orthonormalise_keeping_zeros(rough)
    assert np.array_equal(exact == 0, rough == 0)
    np.testing.assert_allclose(exact.T @ exact, np.eye(4), atol=1e-13)


@pytest.mark.parametrize("shape", [(50, 6), (4, 60)])
def test_both_ways_of_multiplying_agree(shape):
    rng = np.random.default_rng(5)
    table, block = rng.normal(size=shape), rng.normal(size=(shape[1], 3))
    gram = Gram(table)
    for _ in range(3):
        np.testing.assert_allclose(gram(block[:, :1]), table.T @ table @ block[:, :1], atol=1e-11)
    assert ("matrix" in vars(gram)) == (shape[0] > shape[1])


def test_adjusted_variances_are_the_squared_diagonal_of_qr():
    scores = np.random.default_rng(6).normal(size=(30, 4)) @ np.triu(np.ones((4, 4)))
    expected = np.diag(np.linalg.qr(scores)[1]) ** 2
    np.testing.assert_allclose(adjusted_variances(scores.T @ scores), expected)
