"""Attacks on a peer's iterates. Its neighbours together see them, and all that it mixes in.

X is the peer's iterate, Y its tracker, C its Gram matrix and d the number of peers.
G = (I - XX')CX is the part of CX that a Riemannian gradient shows, and M = X'CX the rest.

- With tracking, the new tracker less the mixed old ones is the change in the peer's own gradient.
- Otherwise the next iterate N is the orthonormal factor of K - step G, where K is known. That point
  is NP for some P. G is orthogonal to X, so X'NP = X'K gives P, and so G.

G is the same for C plus any multiple of the identity. The peer's part of a logged sum CZ settles
that, since Z'(CX) = (CZ)'X. DRSGD's gradients come from a few rows at a time, and so are noisy.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from fedsparse.algorithms.peers import methods
from fedsparse.algorithms.registry import PEER_METHODS
from fedsparse.arrays import TINY, Array, from_triangle, to_triangle
from fedsparse.attacks.methods import least_squares
from fedsparse.attacks.methods.least_squares import Pair
from fedsparse.attacks.outcomes import Estimate, Stage, UnsettledError
from fedsparse.attacks.views.peers import PeerView, Step
from fedsparse.attacks.views.view import View
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.geometry.stiefel import symmetric, tangent
from fedsparse.protocol.peers import Iterate, TrackedIterate
from fedsparse.protocol.solving import Multiply

# Later than any round: the attack has drawn on the run's last product.
_ALL_ROUNDS = 2**31
_ROUNDS_FOR_FREE_FIT = 12
# Shares of the largest singular value below which the fit, and the shift, ignore a direction.
_FIT_ROUNDING, _WELL_SEEN = 1e-10, 1e-7


def plain(view: View) -> Iterator[Stage]:
    """Least squares, taking the tracker or the step for the peer's own gradient."""
    assert isinstance(view, PeerView)
    size = len(view.public.job.sites)

    def pairs() -> Iterator[Pair]:
        for now, after in pairwise(view.steps()):
            x, step = now.sent.x, max(now.sent.step, TINY)
            pull = (
                -now.sent.y if isinstance(now.sent, TrackedIterate) else (after.sent.x - x) / step
            )
            yield now.round, x, pull / size

    return least_squares.stages(pairs(), least_squares.minimum_norm)


def unwind(view: View) -> Iterator[Stage]:
    """Undo the mixing, the tracking and the retraction, and then solve."""
    assert isinstance(view, PeerView)
    method = PEER_METHODS[view.public.job.algorithm]
    gradients = _gradients(view, method)
    if method is methods.DrProxGt:
        yield from least_squares.stages(gradients, least_squares.completion)
        return
    anchors = [(q.z, s.product) for _, q, s in view.read(view.of_kind(Multiply))]
    if not anchors:
        yield from _up_to_identity(view, method)
        return
    z, image = (np.hstack(blocks) for blocks in zip(anchors[0], anchors[-1], strict=True))

    def pairs() -> Iterator[Pair]:
        for number, x, g in gradients:
            # C is symmetric, so Z'(CX) = (CZ)'X, which fixes M.
            yield number, x, g + x @ np.linalg.lstsq(z.T @ x, image.T @ x - z.T @ g)[0]

    note = (
        "The iterates give the matrix only up to a multiple of the identity. The peer's part of a "
        "logged sum settles that."
    )
    for stage in least_squares.stages(pairs(), least_squares.completion):
        yield replace(stage, last_round=_ALL_ROUNDS, note=note)


def _gradients(view: PeerView, method: type[methods.Method]) -> Iterator[Pair]:
    """Each X with G, or for DR-ProxGT with CX."""
    size = len(view.public.job.sites)
    gradient: Array | float = 0.0
    drift: Array | float = 0.0
    for now, after in pairwise(view.steps()):
        if now.mixed is None:
            raise UnsettledError("this neighbour does not hear all that the peer mixes in")
        if now.sent.exchange == 0:
            drift, first_step = 0.0, now.sent.step
            gradient = now.sent.y if isinstance(now.sent, TrackedIterate) else 0.0
        if isinstance(now.sent, TrackedIterate):
            assert isinstance(after.sent, TrackedIterate)
            if method is methods.Thanos:
                pull = _undo_penalties(view, now.sent, np.asarray(gradient), first_step)
                yield now.round, *_on_the_manifold(now.sent.x, pull / size)
            else:
                yield now.round, now.sent.x, np.asarray(-gradient / size)
            gradient = gradient + after.sent.y - now.mixed[1]
        elif method is methods.Dsa and after.sent.exchange and now.sent.step > 0:
            pull = (after.sent.x - now.mixed[0]) / now.sent.step
            yield now.round, *_on_the_manifold(now.sent.x, pull / size)
        elif after.sent.exchange and now.sent.step > 0:
            yield now.round, now.sent.x, _undo_step(view, method, now, after.sent.x, drift) / size
            if method is methods.Rextra:
                drift = drift + (now.mixed[0] - now.sent.x) / 2


def _on_the_manifold(x: Array, pull: Array) -> tuple[Array, Array]:
    """For an X that is not orthonormal, and CX plus anything along X: Q and its G, for X = QR."""
    q, r = np.linalg.qr(x)
    return q, np.asarray(np.linalg.solve(r.T, (pull - q @ (q.T @ pull)).T).T)


def _undo_penalties(view: PeerView, sent: Iterate, direction: Array, first_step: float) -> Array:
    """From THANOS's direction to d CX, up to a part along X."""
    x, penalty = sent.x, PENALTIES[view.public.job.penalty]
    gradient = np.linalg.solve((3 * np.eye(x.shape[1]) - x.T @ x) / 2, direction.T).T
    return np.asarray(methods.Thanos.smoothed(x, penalty, sent.mu, first_step) - gradient)


def _undo_step(
    view: PeerView, method: type[methods.Method], now: Step, reached: Array, drift: Array | float
) -> Array:
    """d G, from the point that the step reached."""
    assert now.mixed is not None
    x = now.sent.x
    known = (
        x + tangent(x, now.mixed[0]) if issubclass(method, methods.Drdgd) else now.mixed[0] + drift
    )
    if method is methods.Drsm:
        penalty = PENALTIES[view.public.job.penalty]
        known = known - now.sent.step * now.sent.mu * tangent(x, penalty.subgradient(x))
    # Before its projection the point was `reached` times some P, and G adds nothing along X.
    before = reached @ np.linalg.solve(x.T @ reached, x.T @ known)
    return np.asarray((before - known) / now.sent.step)


def _up_to_identity(view: PeerView, method: type[methods.Method]) -> Iterator[Stage]:
    """With no product to anchor on, fit the first M from the symmetry of the later ones."""
    (_, first, first_g), *later = islice(_gradients(view, method), _ROUNDS_FOR_FREE_FIT)
    if not later:
        raise UnsettledError("the run has too few rounds")

    def core(m: Array, x: Array, g: Array) -> Array:
        return np.asarray(np.linalg.solve(first.T @ x, (first_g + first @ m).T @ x - first.T @ g))

    def asymmetry(packed: Array) -> Array:
        cores = [core(from_triangle(packed), x, g) for _, x, g in later]
        return np.hstack([(m - m.T).ravel() for m in cores])

    units = np.eye(len(to_triangle(first.T @ first)))
    offset = asymmetry(0 * units[0])
    slopes = np.array([asymmetry(unit) - offset for unit in units]).T
    m = from_triangle(np.asarray(np.linalg.lstsq(slopes, -offset, rcond=_FIT_ROUNDING)[0]))

    def solve(blocks: Array, images: Array) -> Estimate:
        """Takes the least multiple that leaves no negative variance: right if C lacks full rank."""
        basis, lengths, rotation = np.linalg.svd(blocks, full_matrices=False)
        kept = lengths > _WELL_SEEN * lengths[0]
        seen = basis[:, kept].T @ images @ (rotation[kept].T / lengths[kept])
        lowest = np.linalg.eigvalsh(symmetric(seen))[0]
        return least_squares.completion(blocks, images - lowest * blocks)

    pairs = ((k, x, g + x @ core(m, x, g)) for k, x, g in _gradients(view, method))
    note = "Known only up to a multiple of the identity."
    for stage in least_squares.stages(pairs, solve):
        yield replace(stage, note=note, up_to_identity=True)
