"""All that a run uses of a reference: each column's mean and deviation, and leading directions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.planning.reading import Places
from fedsparse.preparation import standardise
from fedsparse.protocol.job import Job
from fedsparse.tables.base import Values

MOST_DIRECTIONS = 40
# Steps of subspace iteration, and the further directions that make it converge quickly.
_STEPS, _SPARE = 8, 12
# A direction is kept if it has at least this squared cosine with the population's.
_LEAST_COSINE = 0.08
_LEAST_UNSHARED = 0.05


@dataclass(frozen=True)
class Summary:
    """It has a row for each of the run's columns. One that the reference lacks has only zeros."""

    means: Array
    sds: Array
    factor: Array
    """F, where FF' is what the reference's directions say of the population's correlations. Its
    columns are orthogonal, the longest first. A reference with no clear pattern has none."""

    @classmethod
    def of(cls, values: Values, places: Places, columns: int) -> Self:
        """`values` has the columns that stand at these places among so many."""
        totals = standardise.totals(values)
        spread = standardise.spread(values, standardise.pooled_means(totals))
        rule = standardise.pooled_scaling(totals, spread, scale=True)[0]
        rows, varying = standardise.operator(values, rule), places[rule.scales != 0]

        def times(block: Array) -> Array:
            return rows.T @ (rows @ block) if isinstance(rows, np.ndarray) else rows.gram(block)

        width = min(MOST_DIRECTIONS + _SPARE, len(varying), rule.rows - 1)
        image = np.random.default_rng(0).normal(size=(len(varying), width))
        for _ in range(_STEPS):
            basis = np.linalg.qr(image)[0]
            image = times(basis)
        variances, rotation = (each[..., ::-1] for each in np.linalg.eigh(basis.T @ image))
        shared = _without_chance(variances[:MOST_DIRECTIONS], len(varying), rule.rows)
        means, sds = np.zeros((2, columns))
        means[places], sds[places] = rule.means, rule.scales
        factor = np.zeros((columns, len(shared)))
        factor[varying] = basis @ rotation[:, : len(shared)] * np.sqrt(shared)
        return cls(means, sds, factor)

    @property
    def held(self) -> Places:
        return np.flatnonzero(self.sds)


class Source(Protocol):
    """A reference that has been read, and has yet to be matched to a run's columns."""

    def summary(
        self, job: Job, names: Sequence[str], alleles: Sequence[str], observer: Observer
    ) -> Summary: ...


def require_given(job: Job, source: Source | None) -> None:
    if job.reference and not source:
        raise InputError(
            f"The job starts from the reference {job.reference.name!r}. Give that file to "
            "--reference, in the command of the server or of the first peer."
        )


def _without_chance(variances: Array, columns: int, rows: int) -> Array:
    """What each leading direction of a sample can be expected to hold in the population.

    With s for a column's unshared variance and g for columns over rows, a component of variance t
    shows as (t + s)(1 + gs / t). Its direction has a squared cosine of (1 - gs^2 / t^2) /
    (1 + gs / t) with the true one (Paul, Statistica Sinica 17:1617).
    """
    ratio, unshared = columns / (rows - 1), 1.0
    for _ in range(_STEPS):
        clear = variances[variances > unshared * (1 + math.sqrt(ratio)) ** 2]
        middle = (clear - unshared * (1 + ratio)) / 2
        true = middle + np.sqrt(np.maximum(middle**2 - ratio * unshared**2, 0))
        cosines = (1 - ratio * unshared**2 / true**2) / (1 + ratio * unshared / true)
        kept = cosines > _LEAST_COSINE
        unshared = max(1 - float(true[kept].sum()) / columns, _LEAST_UNSHARED)
    return np.asarray((true * cosines)[kept])
