"""The true matrix of a table that is too large to expand, known by its products with random probes.

For a Gaussian probe w, the mean of (Aw)'(Bw) is the inner product of the matrices A and B
(Hutchinson, doi:10.1080/03610919008812866). So errors and baselines are estimated from a few
products. An estimate that is exact gets the error zero, whatever the probes.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fedsparse.arrays import TINY, Array, inner
from fedsparse.attacks.outcomes import Estimate

PROBES = 32
"""A squared norm is then right to a quarter of itself or better, as a standard deviation."""


@cache
def probes(features: int) -> Array:
    return np.random.default_rng(0).normal(size=(features, PROBES))


class Probed:
    def __init__(self, images: Sequence[Array]) -> None:
        """`images` are the probes times each site's matrix."""
        self._image: Array = np.sum(images, axis=0)
        self._energy = max(inner(self._image, self._image), TINY)

    def _image_of(self, other: "Estimate | Probed") -> Array:
        return other._image if isinstance(other, Probed) else other(probes(len(self._image)))

    def error_of(self, estimate: Estimate) -> float:
        difference = self._image_of(estimate) - self._image
        return float(np.sqrt(inner(difference, difference) / self._energy))

    def share_explained_by(self, guess: "Estimate | Probed") -> float:
        """Of the squared norm, by the guess's best multiple."""
        image = self._image_of(guess)
        return inner(image, self._image) ** 2 / max(inner(image, image), TINY) / self._energy
