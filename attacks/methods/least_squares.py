"""Solving for a Gram matrix C from blocks Z and answers S, on the guess that S = CZ.

Symmetry helps: for a basis V of the blocks, CV pinv(V'CV) (CV)' equals C as soon as V has more
columns than the site has rows.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fedsparse.arrays import TINY, Array, from_triangle, norm
from fedsparse.attacks.methods import noisy
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, Stage, checkpoints
from fedsparse.attacks.views.view import View
from fedsparse.geometry.stiefel import orthonormality_error, symmetric
from fedsparse.planning import single_release
from fedsparse.protocol.session import Release
from fedsparse.protocol.solving import Dssal1Step, Multiply, SendGram
from fedsparse.trusted import ranges

Pair = tuple[int, Array, Array]
"""A round's number, a block Z, and what is taken for CZ."""

# Reading stops when features x columns^2, the cost of a solve, passes this, but not before so many
# rounds.
_WORK, _FEWEST_ROUNDS = 1e9, 30
_ORTHONORMAL = 1e-12
ROUNDING = 1e-13
"""Below this share of the largest, a singular value is only rounding."""
# An eigenvalue counts if it is this many times what the noise in the entries would give. That noise
# is at least the first share of an entry, and no eigenvalue under the second share counts.
_ABOVE_NOISE, _LEAST_NOISE, _LEAST_EIGENVALUE = 20, 1e-17, 1e-15


def plain(view: View) -> Iterator[Stage]:
    """Equation (5) of the DSSAL1 paper, on the algorithm's own messages."""
    if whole := view.of_kind(SendGram):
        for number, _, share in view.read(whole[:1]):
            yield Stage(1, number, Estimate.of_matrix(from_triangle(share.triangle)))
        return
    privacy, rule = view.public.job.privacy, view.public.rule
    if privacy and privacy.releases:
        yield noisy.matrix(view)
        return
    if privacy and rule:
        privacy = ranges.listed(privacy, view.public.columns)
        for number, _, share in view.read(view.of_kind(Release)[:1]):
            yield Stage(1, number, Estimate.of_matrix(single_release.as_gram(share, privacy, rule)))
        return
    exchanges = view.of_kind(Dssal1Step) or view.of_kind(Multiply)
    yield from stages(((k, q.z, s.product) for k, q, s in view.read(exchanges)), minimum_norm)


def low_rank(view: View) -> Iterator[Stage]:
    """Uses that C is symmetric and has no more rank than rows, on every plain product."""
    exchanges = view.of_kind(Multiply)
    yield from stages(((k, q.z, s.product) for k, q, s in view.read(exchanges)), completion)


def stages(pairs: Iterable[Pair], solve: Callable[[Array, Array], Estimate]) -> Iterator[Stage]:
    blocks: list[Array] = []
    images: list[Array] = []
    reported = number = 0
    for number, block, image in pairs:
        if not blocks:
            due = next(marks := checkpoints(len(block)))
        blocks.append(block)
        images.append(image)
        columns = len(blocks) * block.shape[1]
        if (
            len(block) * columns * min(columns, len(block)) > _WORK
            and len(blocks) >= _FEWEST_ROUNDS
        ):
            estimate = solve(np.hstack(blocks), np.hstack(images))
            yield Stage(len(blocks), number, estimate, cut_short=True)
            return
        if len(blocks) == due:
            yield Stage(due, number, solve(np.hstack(blocks), np.hstack(images)))
            reported, due = due, next(marks)
    if not blocks:
        raise NotApplicableError("the run has no message of the kind that this attack reads")
    if len(blocks) > reported:
        yield Stage(len(blocks), number, solve(np.hstack(blocks), np.hstack(images)))


def _svd(blocks: Array) -> tuple[Array, Array, Array]:
    """nystrom's blocks are orthonormal together, and so are their own decomposition."""
    if blocks.shape[1] <= len(blocks) and orthonormality_error(blocks) < _ORTHONORMAL:
        return blocks, np.ones(blocks.shape[1]), np.eye(blocks.shape[1])
    return np.linalg.svd(blocks, full_matrices=False)


def minimum_norm(blocks: Array, images: Array) -> Estimate:
    basis, lengths, rotation = _svd(blocks)
    kept = lengths > ROUNDING * lengths[0]
    return Estimate(images @ (rotation[kept].T / lengths[kept]), basis[:, kept])


def completion(blocks: Array, images: Array) -> Estimate:
    """Nystrom's CV (V'CV)^+ (CV)' for the span V of the blocks. Exact once V outranks C.

    A converging run asks about nearly the same block again and again. So some directions of V are
    very short in the blocks, and their products are very noisy. The rest is to keep that noise out.
    """
    basis, lengths, rotation = _svd(blocks)
    kept = lengths > ROUNDING * lengths[0]
    basis, lengths = basis[:, kept], lengths[kept] / lengths[0]
    longest = norm(blocks.T @ basis[:, :1])
    image = images @ (rotation[kept].T / (lengths * longest))
    core = basis.T @ image
    # Column j is as noisy as direction j is short. V'CV should be symmetric, which shows how noisy.
    weights = lengths[:, None] ** 2 + lengths**2
    noise = float(np.median(np.abs(core - core.T) * np.outer(lengths, lengths) / np.sqrt(weights)))
    noise = max(noise, _LEAST_NOISE * norm(core[:, :1]), TINY)
    # Each entry and its mirror image are averaged by their precision.
    core = (core * lengths**2 + core.T * lengths[:, None] ** 2) / weights
    image = image + basis @ (core - basis.T @ image)
    # Rescaled so that noise is about even, the rank can be read off. A negative eigenvalue can
    # only be noise, and so shows its size too.
    scale = np.sqrt(lengths)
    values, vectors = np.linalg.eigh(symmetric(core * np.outer(scale, scale)))
    from_noise = max(_ABOVE_NOISE * noise * np.sqrt(len(values)), -2 * values[0])
    kept = values > max(from_noise, _LEAST_EIGENVALUE * values[-1])
    factor = (image * scale) @ (vectors[:, kept] / np.sqrt(values[kept]))
    return Estimate(factor, factor)
