"""What a site makes of all that it is sent: every request, and then the result."""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from fedsparse.algorithms.base import POWER_STEPS, WARM_ENOUGH
from fedsparse.arrays import Array, from_triangle, norm, to_triangle
from fedsparse.attacks.methods import published
from fedsparse.attacks.outcomes import Estimate, Stage
from fedsparse.attacks.views.outsiders import SiteView
from fedsparse.geometry.stiefel import subspace_distance

_MOST_DIRECTIONS, _MOST_REQUESTS = 1000, 150
_MOST_FEATURES_TO_SOLVE = 40
# Below this share a length, a variance or a misfit is only rounding.
_ROUNDING = 1e-9
# The equations fix the matrix if their last singular value is this share of the one before, and
# that one is well above rounding.
_ONE_SOLUTION, _NO_SECOND_SOLUTION = 1e-6, 1e-15


def directions(view: SiteView) -> Array:
    """An orthonormal basis of the requests, in the order in which they came.

    The server builds each request from its last answers, which are combinations of the rows. So
    but for the random start and the penalty, the requests lie in the span of the rows.
    """
    assert view.public.rule is not None
    basis = np.empty((view.public.rule.features, 0))
    for block in islice(view.requests(), _MOST_REQUESTS):
        left, lengths, _ = np.linalg.svd(block - basis @ (basis.T @ block), full_matrices=False)
        new = left[:, lengths > _ROUNDING]
        basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
        if basis.shape[1] >= min(_MOST_DIRECTIONS, len(basis)):
            break
    return basis


def matrices(view: SiteView, basis: Array) -> Iterator[Stage]:
    """The result's own guess; the same with the remaining variance put where the requests went;
    and the matrix itself, where what was sent fixes it."""
    guess = published.guess(view.public)
    yield Stage(1, 0, guess)
    z = guess.right
    left, lengths, _ = np.linalg.svd(basis - z @ (z.T @ basis), full_matrices=False)
    if (rest := left[:, lengths > 0.5]).size:
        level = guess.shift * (len(z) - z.shape[1]) / rest.shape[1]
        left = np.hstack([guess.left + guess.shift * z, level * rest])
        yield Stage(2, 0, Estimate(left, np.hstack([z, rest])))
    if stage := solved(view):
        yield stage


def solved(view: SiteView) -> Stage | None:
    for what, solve in (
        ("warm-up's requests fix", _from_power_steps),
        ("final check fixes", _from_final),
    ):
        if estimate := solve(view):
            return Stage(3, 0, estimate, note=f"The {what} the whole matrix.")
    return None


def _from_final(view: SiteView) -> Estimate | None:
    """CZ leaves open only the part of C outside Z. With few columns the diagonal fixes that."""
    rule = view.public.rule
    if view.final is None or rule is None:
        return None
    z, product = view.final
    n, free = len(z), len(z) - z.shape[1]
    known = Estimate(product @ np.linalg.pinv(z.T @ product), product)
    lacking = rule.total_variance / n - known.diagonal()
    if abs(lacking.sum()) < _ROUNDING * rule.total_variance:
        return known
    unknowns, scaled = free * (free + 1) // 2, view.public.job.scale
    if not 0 < unknowns <= (n if scaled else 1):
        return None
    outside = np.linalg.svd(z)[0][:, -free:]
    units = [from_triangle(row) for row in np.eye(unknowns)]
    system = np.array([((outside @ unit) * outside).sum(axis=1) for unit in units]).T
    if not scaled:
        system, lacking = system.sum(axis=0, keepdims=True), lacking.sum(keepdims=True)
    part, _, rank, _ = np.linalg.lstsq(system, lacking, rcond=_ROUNDING)
    rest = outside @ from_triangle(part) @ outside.T
    return Estimate.of_matrix(known(np.eye(n)) + rest) if rank == unknowns else None


def _from_power_steps(view: SiteView) -> Estimate | None:
    """Each warm-up request Y is the orthonormal factor of C times the last one, Z. So CZ has no
    part outside Y, and Y'CZ is symmetric. Both are linear in C, and the trace sets its size."""
    rule = view.public.rule
    assert rule is not None
    n = rule.features
    if not view.public.job.capabilities.warms_up_by_powers or n > _MOST_FEATURES_TO_SOLVE:
        return None
    units = np.array([from_triangle(row) for row in np.eye(n * (n + 1) // 2)])
    equations = []
    for z, y in islice(
        pairwise(view.requests()), min(POWER_STEPS, view.public.job.round_limit // 3)
    ):
        core = y.T @ units @ z
        equations += [units @ z - y @ core, core - core.mT]
        if subspace_distance(z, y) <= WARM_ENOUGH:
            break
    if not equations:
        return None
    diagonal = np.einsum("kii->ki", units)
    if view.public.job.scale:
        equations.append(diagonal - diagonal[:, :1])
    system = np.hstack([each.reshape(len(units), -1) for each in equations]).T
    _, lengths, solutions = np.linalg.svd(np.linalg.qr(system, mode="r"))
    if len(lengths) < max(len(units), 2):
        return None
    if not max(lengths[-1], _NO_SECOND_SOLUTION) < _ONE_SOLUTION * lengths[-2]:
        return None
    matrix = from_triangle(solutions[-1])
    matrix *= rule.total_variance / np.trace(matrix)
    checked = norm(system @ to_triangle(matrix)) < _ROUNDING * rule.total_variance
    return Estimate.of_matrix(matrix) if checked else None
