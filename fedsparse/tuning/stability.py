"""How often each feature would be listed again, had other people of the same kind taken part.

Resampling the sites' rows would disclose many sums that differ by a few people. So the rows are
drawn from the server's model instead, which is a parametric bootstrap.
"""

import numpy as np

from fedsparse.algorithms import counted, local, sketch
from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.geometry.proximal import orthonormalise_keeping_zeros
from fedsparse.observer import Observer
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.protocol.result import Result
from fedsparse.tuning import noisy
from fedsparse.tuning.model import PooledModel

DRAWS = 40
# With --nonzeros, only so many columns for each listed one, and at least that many, can get in.
_RIVALS, _LEAST_RIVALS = 8, 800
# The rows of one draw hold at most this many values, and are at most that many.
_MOST_CELLS, _MOST_ROWS = 2 * 10**7, 1000
# Zeros settle long before the loadings' digits do.
_TOLERANCE = 1e-3


def frequencies(
    model: PooledModel, result: Result, z: Array, draws: int, observer: Observer
) -> Array:
    """For each column and component of `z`, the share of draws in which it is listed."""
    rng, listed = np.random.default_rng(result.job.seed), np.zeros(z.shape)
    columns = np.arange(len(z)) if result.job.privacy else _rivals(model, result, z)
    model, z = model.on(columns), z[columns]
    for draw in range(draws):
        observer.progress(f"draw {draw + 1} of {draws}")
        again = _solve_again(model, result, rng)
        listed[columns] += again[:, _most_alike(model, z, again)] != 0
    return listed / draws


def _rivals(model: PooledModel, result: Result, z: Array) -> np.ndarray:
    most = max(_RIVALS * sum(result.job.counts), _LEAST_RIVALS)
    if not result.job.nonzeros or len(z) <= most:
        return np.arange(len(z))
    leading = model.factor[:, : z.shape[1] + 2]
    pulls = np.c_[model.times(z), leading]
    strengths = (np.abs(pulls) / np.maximum(np.abs(pulls).max(axis=0), TINY)).max(axis=1)
    strengths[z.any(axis=1)] = np.inf
    return np.sort(np.argsort(-strengths, kind="stable")[:most])


def _solve_again(model: PooledModel, result: Result, rng: np.random.Generator) -> Array:
    job, columns = result.job, len(model.own)
    rows = min(result.n_samples, _MOST_ROWS, max(_MOST_CELLS // columns, 2 * job.components))
    if not job.privacy:
        drawn = _sampled(model, rows, result.n_samples, rng)
        drawn = drawn.standardised() if job.scale else drawn
        return _solve(drawn.for_solvers(job.components), result, rng)
    rows = min(result.n_samples, max(_MOST_CELLS // columns, rows))
    matrix, measured = noisy.run_again(model.rows(rows, rng), result, rng)
    z = np.zeros((columns, job.components))
    z[measured] = _solve(matrix, result, rng)
    return z


def _sampled(model: PooledModel, drawn: int, rows: int, rng: np.random.Generator) -> PooledModel:
    """The matrix of so many `rows`. If fewer are drawn, their scatter about the model is shrunk."""
    table = model.rows(drawn, rng)
    table -= table.mean(axis=0)
    weight = np.sqrt((drawn - 1) / (rows - 1))
    factor = table.T * np.sqrt(weight / (drawn - 1))
    if drawn < rows:
        factor = np.hstack([factor, np.sqrt(1 - weight) * model.factor])
    return PooledModel(factor, (1 - weight) * model.own, model.reached)


def _solve(model: Model, result: Result, rng: np.random.Generator) -> Array:
    job = result.job
    if job.nonzeros:
        return counted.solve(model, job.counts, counted.solve(model, job.counts, None, rng), rng)
    if not result.mu:
        return model.vectors
    problem = SparsePCA(PENALTIES[job.penalty], result.mu)
    found = local.solve(problem, model, sketch.race(problem, model, rng), _TOLERANCE)
    return orthonormalise_keeping_zeros(found)


def _most_alike(model: PooledModel, z: Array, again: Array) -> np.ndarray:
    """For each component, the new one whose scores are most like its own."""
    product = model.times(again)
    spreads = np.sqrt(np.maximum(np.einsum("ij,ij->j", again, product), TINY))
    return np.asarray(np.abs(z.T @ product / spreads).argmax(axis=1))
