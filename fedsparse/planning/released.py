"""The pooled matrix as the noisy releases give it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.session import Standardise


def sampling_edge(rows: float, columns: int, chosen: int | None = None) -> float:
    """About the largest variance that a component of unrelated columns has by chance.

    It is in units of one column's (Marchenko and Pastur, doi:10.1070/SM1967v001n04ABEH001994). If
    the component uses only so many `chosen` columns, a bound over all choices may be lower (Candes
    and Tao, arXiv:math/0502327).
    """
    excess = math.sqrt(columns / rows)
    if chosen:
        choices = chosen * math.log(math.e * columns / chosen)
        excess = min(excess, math.sqrt(chosen / rows) + math.sqrt(2 * choices / rows))
    return (1 + excess) ** 2


@dataclass(frozen=True)
class Estimate:
    """One figure of some columns, where a release has measured it."""

    places: NDArray[np.intp]
    """In the roster."""
    values: Array
    errors: Array
    least: Array | float
    most: Array | float
    """The truth lies between these."""
    upward: float = 1.0
    """A factor on the errors towards larger values."""


@dataclass(frozen=True)
class Released:
    """The pooled matrix C as FF' + level I, on the columns that were measured.

    The others have the scale 0 in the rule.
    """

    rule: Standardise
    factor: Array
    """Orthogonal columns, the longest first."""
    level: float
    clear: int
    """How many of them stand clear of the noise."""
    unlocated: tuple[int, ...] = ()
    """The places of the columns whose range was looked for and not found."""
    chance: float = 1.0
    """The most variance that this run could have found in unrelated columns, over one column's."""
    is_narrowed: bool = False
    unseen_factor: float = 1.0
    """How many times more variance the components predict in all columns than F shows."""
    sds: Array | None = None
    """This and the rest have an entry for each of the run's columns, where they are known."""
    mean_errors: Array | None = None
    variance_errors: Array | None = None
    """Relative to each variance."""
    room: Array | None = None
    """How many times the usual room each column's squares need."""
    predicted: Array | None = None
    """In a run that followed a reference, the part of F that follows from it."""
    estimates: dict[str, Estimate] = field(default_factory=dict)
    """For Table 1, by its headings. A figure that was only guessed has no entry."""

    def among(self, places: NDArray[np.intp], columns: int) -> Self:
        """If it is about only these of so many columns. The rest are taken to be like them."""

        def spread(values: Array) -> Array:
            everywhere = np.zeros(columns)
            everywhere[places] = values
            return everywhere

        means, scales = spread(self.rule.means), spread(self.rule.scales)
        total = self.rule.total_variance * (columns / len(places))
        changes = {"means": means, "scales": scales, "total_variance": total}
        known = {
            name: getattr(self, name) for name in ("sds", "mean_errors", "variance_errors", "room")
        }
        each: dict[str, Any] = {n: spread(found) for n, found in known.items() if found is not None}
        return replace(self, rule=self.rule.model_copy(update=changes), **each)

    def relative_mean_errors(self, places: NDArray[np.intp]) -> Array:
        """Over the scales, or without scaling over the usual standard deviation."""
        assert self.mean_errors is not None
        unit = math.sqrt(self.rule.total_variance / len(self.rule.means))
        return np.asarray(self.mean_errors[places] / (self.rule.scales[places] * unit))

    def relative_variance_errors(self, places: NDArray[np.intp]) -> Array:
        assert self.variance_errors is not None
        return self.variance_errors[places]

    def own_part_errors(self, column_errors: Array, weights: Array) -> Array:
        """Of weighted averages of variances. A narrowed run's errors are mostly common to all."""
        if self.is_narrowed:
            return column_errors @ weights
        return np.asarray(np.sqrt(column_errors**2 @ weights**2))

    def total_error(self) -> float:
        """The relative error in the total variance, where the columns are not scaled."""
        assert self.sds is not None
        weights = (self.sds**2 / np.sum(self.sds**2))[:, None]
        return float(
            self.own_part_errors(self.relative_variance_errors(np.arange(len(weights))), weights)[0]
        )

    @property
    def variances(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.factor, self.factor) + self.level)

    def shortlisted(self, count: int) -> Self:
        """On only the columns that count for most, in any component, to solve more quickly."""
        if count >= len(self.factor) or not self.level:
            return self
        weights = np.sum((self.factor / np.linalg.norm(self.factor, axis=0)) ** 2, axis=1)
        kept = np.sort(np.argsort(-weights, kind="stable")[:count])
        places = np.flatnonzero(self.rule.scales)[kept]
        scales = np.zeros_like(self.rule.scales)
        scales[places] = self.rule.scales[places]
        left, lengths, _ = np.linalg.svd(self.factor[kept], full_matrices=False)
        rule = self.rule.model_copy(update={"scales": scales})
        return replace(self, rule=rule, factor=left * lengths)

    def model(self, components: int) -> Model:
        factor, level = self.factor, self.level
        lengths = np.maximum(np.linalg.norm(factor[:, :components], axis=0), TINY)
        return Model(
            lambda z: factor @ (factor.T @ z) + level * z,
            lengths**2 + level,
            factor[:, :components] / lengths,
            lambda some: factor[some] @ factor[some].T + level * np.eye(len(some)),
        )

    def noise_components(self, z: Array) -> tuple[int, ...]:
        """Numbered from 1: those that owe under half their variance to the clear directions."""
        scores = self.factor.T @ z
        base = self.level * np.eye(z.shape[1])
        whole = adjusted_variances(scores.T @ scores + base)
        clear = adjusted_variances(scores[: self.clear].T @ scores[: self.clear])
        return tuple(int(k) + 1 for k in np.flatnonzero(clear < whole / 2))
