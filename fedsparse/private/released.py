"""The pooled matrix as the noisy releases give it."""

from dataclasses import dataclass

import numpy as np

from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.session import Standardise


@dataclass(frozen=True)
class Released:
    """The pooled matrix C as FF' + level I."""

    rule: Standardise
    factor: Array
    """Orthogonal columns, the longest first."""
    level: float
    clear: int
    """How many of them stand clear of the noise."""

    @property
    def variances(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.factor, self.factor) + self.level)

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
        scores, base = self.factor.T @ z, self.level * np.eye(z.shape[1])
        whole = adjusted_variances(scores.T @ scores + base)
        clear = adjusted_variances(scores[: self.clear].T @ scores[: self.clear])
        return tuple(int(k) + 1 for k in np.flatnonzero(clear < whole / 2))
