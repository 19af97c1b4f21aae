"""The variance that the scores predict, against the number of features and of components."""

from dataclasses import dataclass

import numpy as np

from fedsparse.algorithms import counted
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.problems.sparse_pca import adjusted_variances, captured_variances
from fedsparse.protocol.result import Result
from fedsparse.tuning.model import PooledModel

ENOUGH = 0.9
"""The suggested lists are the shortest whose scores predict this share of what plain PCA's do."""
_COUNTS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 75, 100, 150, 200, 300, 500)
_FURTHER_COMPONENTS = 2


@dataclass(frozen=True)
class Point:
    nonzeros: int
    """In each component. Plain PCA has all the columns."""
    components: int
    explained: float
    captured: float
    """Both are shares of all variance, for this many components together."""
    reliable: bool
    """Whether the run's sums determine so many components."""


def trace(model: PooledModel, result: Result, total: float, observer: Observer) -> list[Point]:
    """`total` is the variance of all the run's columns."""
    job, columns = result.job, len(model.own)
    most = max(min(job.components + _FURTHER_COMPONENTS, model.factor.shape[1]), job.components)
    most = min(most, columns)
    matrix, points = model.for_solvers(most), list[Point]()
    counts = sorted(count for count in {*_COUNTS, *job.counts} if count < columns)
    for count in (*counts, columns):
        observer.progress(f"lists of {count}")
        z = matrix.vectors
        for components in range(most, 0, -1) if count < columns else ():
            try:
                z = counted.solve(matrix, [count] * components, None, np.random.default_rng(0))
                break
            except InputError:
                continue  # So many short lists cannot all be orthogonal.
        product = model.times(z)
        explained = adjusted_variances(z.T @ product).cumsum() / total
        captured = captured_variances(z, product).cumsum() / total
        points += [
            Point(count, k + 1, float(explained[k]), float(captured[k]), k < model.reached)
            for k in range(z.shape[1])
        ]
    return points


def suggestion(points: list[Point], components: int) -> tuple[Point, Point]:
    """The shortest lists that are enough, or else the longest; and plain PCA."""
    *lists, plain = [point for point in points if point.components == components]
    enough = (point for point in lists if point.captured >= ENOUGH * plain.captured)
    return next(enough, lists[-1] if lists else plain), plain
