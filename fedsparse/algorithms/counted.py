"""Components with a fixed number of features each, on a model of C. It costs no rounds.

They are found in turn. Each maximises z'Dz over unit vectors z with at most k entries that are
orthogonal to the earlier ones. D is C less what the earlier scores explain, so z'Dz is the variance
that the component adds. U holds that part: D = C - UU'.

A component with more places than it needs fills them with small entries, and those can keep a
feature out of a later one. It then gives those places up, if all components together gain by it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array, norm
from fedsparse.errors import InputError
from fedsparse.problems.sparse_pca import adjusted_variances

# Set by hand. `benchmarks/nonzeros.py` measures the variance that they reach on real data.
STARTS = 24
_ROUGH_STEPS, _POLISHED, _MOST_SWAPS, _MOST_RETRIES = 12, 3, 50, 2
# Gains below this share are rounding, or too small to be worth a round.
_GAIN = 1e-7
# Below this share of the largest, a variance or a singular value is rounding.
_ROUNDING = 1e-13
# No error is divided by less than this share of the strongest component's variance.
_WEAKEST = 1e-9
# A component's smallest entries are spare while their squares add up to less than this.
_SPARE = 0.1
# Places are given up only for this share of the later component's variance, or more.
_WORTH_A_PLACE = 0.02

Support = NDArray[np.intp]


@dataclass(frozen=True)
class _Rest:
    """What is left for the next component."""

    model: Model
    earlier: Array
    explained: Array
    variances: tuple[float, ...] = ()
    """What each earlier component adds."""
    _solved: dict[bytes, tuple[float, Array]] = field(default_factory=dict, init=False)

    def times(self, block: Array) -> Array:
        return self.model.multiply(block) - self.explained @ (self.explained.T @ block)

    def best_on(self, support: Support) -> tuple[float, Array]:
        """The best component on these features and its variance, which is -1 if there is none."""
        # Different starts often come to the same features.
        if (known := support.tobytes()) not in self._solved:
            self._solved[known] = self._solve_on(support)
        return self._solved[known]

    def _solve_on(self, support: Support) -> tuple[float, Array]:
        from scipy.linalg import eigh

        z, taken = np.zeros(len(self.earlier)), _span(self.earlier[support])
        if taken.shape[1] >= len(support):
            return -1.0, z
        square = self.model.square(support) - self.explained[support] @ self.explained[support].T
        square = _outside(taken, _outside(taken, square).T)
        # Pushed below zero, so that a direction of no variance still beats a forbidden one.
        square -= self.model.values[0] * taken @ taken.T
        values, vectors = eigh(square, subset_by_index=(len(support) - 1,) * 2)
        vector = _outside(taken, vectors[:, 0])
        z[support] = vector / norm(vector)
        return max(float(values[0]), 0.0), z

    def polished(self, support: Support, count: int) -> tuple[float, Array]:
        """Swap in the features that promise most, for as long as the variance rises."""
        variance, z = self.best_on(support)
        for _ in range(_MOST_SWAPS if variance > 0 else 0):
            pull, held = self.times(z[:, None])[:, 0], np.flatnonzero(z)
            # Without the part of the pull that orthogonality forbids following.
            pull -= self.earlier @ np.linalg.lstsq(self.earlier[held], pull[held])[0]
            if np.array_equal(swapped := _largest(pull, count), support):
                break
            gain, better = self.best_on(swapped)
            if gain <= variance * (1 + _GAIN):
                break
            variance, z, support = gain, better, swapped
        return variance, z

    def promising(self, count: int, rng: np.random.Generator) -> list[Support]:
        """From truncated power steps on many starts at once, which leave orthogonality aside.

        The method is Yuan and Zhang's (arXiv:1112.2679): multiply, and keep the largest entries.
        """
        leading = self.model.vectors
        block = leading @ rng.normal(size=(leading.shape[1], STARTS))
        block[:, : min(leading.shape[1], STARTS // 2)] = leading[:, : STARTS // 2]
        image = self.times(block)
        for _ in range(_ROUGH_STEPS):
            sizes = np.abs(image).T.copy()
            block = image * (sizes >= np.partition(sizes, -count)[:, -count, None]).T
            block /= np.maximum(np.linalg.norm(block, axis=0), TINY)
            image = self.times(block)
        variances = np.einsum("ij,ij->j", block, image)
        # Rounded, so that rounding cannot change the order.
        variances = (variances / max(np.abs(variances).max(), TINY)).round(9)
        best = np.unique(-variances, return_index=True)[1][:_POLISHED]
        return [_largest(block[:, start], count) for start in best]

    def shorter(self, support: Support, variance: float) -> dict[int, int]:
        """Counts at which the earlier components would leave these features free, if that promises
        a component well above this `variance`."""
        counts, freed, cost = {}, self.earlier.copy(), 0.0
        for index in np.flatnonzero(self.earlier[support].any(axis=0)).tolist():
            squares = self.earlier[:, index] ** 2
            rising = np.sort(squares[squares > 0])
            least_kept = rising[np.searchsorted(rising.cumsum(), _SPARE)]
            in_the_way = squares[support][squares[support] < least_kept].max(initial=0)
            if in_the_way:
                counts[index] = int(np.count_nonzero(squares > in_the_way))
                freed[squares <= in_the_way, index] = 0
                cost += self.variances[index] * squares[squares <= in_the_way].sum()
        if not counts:
            return {}
        gain = replace(self, earlier=freed).best_on(support)[0] - variance
        return counts if gain - cost > max(cost, _WORTH_A_PLACE * variance) else {}


@dataclass(frozen=True)
class _Blocked:
    """A component that spare places keep from these features, and the counts that would not."""

    index: int
    support: Support
    counts: dict[int, int]


def solve(
    model: Model, counts: Sequence[int], last: Array | None, rng: np.random.Generator | None
) -> Array:
    """Going on from the `last` answer, and with an `rng` from fresh starts too."""
    return solve_and_count(model, counts, last, rng)[0]


def solve_and_count(
    model: Model, counts: Sequence[int], last: Array | None, rng: np.random.Generator | None
) -> tuple[Array, Sequence[int]]:
    """Also the counts, less the places that were given up."""
    counts = [min(count, len(model.vectors)) for count in counts]
    best, blocked = _in_turn(model, counts, last, rng)
    for _ in range(_MOST_RETRIES * len(counts)):
        if not blocked:
            break
        case, start = blocked.pop(0), best.earlier.copy()
        start[:, case.index] = 0
        start[case.support, case.index] = 1
        fewer = [min(case.counts.get(index, count), count) for index, count in enumerate(counts)]
        with suppress(InputError):
            other, still = _in_turn(model, fewer, start, None)
            if sum(other.variances) > sum(best.variances) * (1 + _GAIN):
                best, counts = other, fewer
                blocked += still
    return best.earlier, counts


def _in_turn(
    model: Model, counts: Sequence[int], last: Array | None, rng: np.random.Generator | None
) -> tuple[_Rest, list[_Blocked]]:
    n, blocked = len(model.vectors), []
    rest = _Rest(model, np.empty((n, 0)), np.empty((n, 0)))
    for index, count in enumerate(counts):
        supports = [] if last is None else [_largest(last[:, index], count)]
        supports += rest.promising(count, rng) if rng else []
        found = [rest.polished(support, count) for support in supports]
        unused = np.flatnonzero(~rest.earlier.any(axis=1))
        if len(unused) and max(variance for variance, _ in found) <= 0:
            # Features that no earlier component uses are orthogonal to them all.
            pull = rest.times(model.vectors)[unused]
            found.append(
                rest.polished(unused[_largest(np.linalg.norm(pull, axis=1), count)], count)
            )
        most = max(variance for variance, _ in found)
        if most < 0:
            raise InputError(
                f"No component {index + 1} with {count} feature(s) was found that is orthogonal to "
                "the earlier ones. Raise --nonzeros, or ask for fewer --components."
            )
        z = next(z for variance, z in found if variance >= most * (1 - _GAIN))[:, None]
        explained = rest.times(z) / np.sqrt(most) if most > _ROUNDING * model.values[0] else 0 * z
        # The last answer's features, and the most promising ones.
        for support in supports[: 1 + (last is not None)]:
            if fewer := rest.shorter(support, most):
                blocked.append(_Blocked(index, support, fewer))
                break
        earlier, explained = np.hstack([rest.earlier, z]), np.hstack([rest.explained, explained])
        rest = _Rest(model, earlier, explained, (*rest.variances, most))
    return rest, blocked


def residual(z: Array, product: Array) -> float:
    """How far each component is from the best on its own features, given the true product CZ."""
    errors, product = [], product.copy()
    floor = _floor(z, product)
    for index, component in enumerate(z.T):
        pull, held = product[:, index].copy(), np.flatnonzero(component)
        variance = float(component @ pull)
        error = norm(_outside(_span(z[held, : index + 1]), pull[held]))
        errors.append(error / max(variance, floor))
        # As in `solve`, only a variance that is lost in rounding explains nothing.
        if variance > 1e-4 * floor:
            product -= np.outer(pull, pull @ z / variance)
    return norm(np.array(errors))


def scale(z: Array, product: Array) -> float:
    """The least that `residual` divides an error by."""
    return max(float(adjusted_variances(z.T @ product).min()), _floor(z, product))


def _floor(z: Array, product: Array) -> float:
    return max(_WEAKEST * float(np.einsum("ij,ij->j", z, product).max()), TINY)


def _largest(values: Array, count: int) -> Support:
    count = min(count, len(values))
    return np.sort(np.argpartition(np.abs(values), -count)[-count:])


def _span(block: Array) -> Array:
    left, lengths, _ = np.linalg.svd(block, full_matrices=False)
    return np.asarray(left[:, lengths > _ROUNDING])


def _outside(basis: Array, block: Array) -> Array:
    return np.asarray(block - basis @ (basis.T @ block))
