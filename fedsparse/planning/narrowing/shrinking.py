"""From noisy covariances to the posterior means of the true ones, by empirical Bayes.

The true rows are taken to come from a mixture of centred Gaussians that differ only in scale, and
the mixture is fitted to the noisy rows (Stephens, doi:10.1093/biostatistics/kxw041). So a few large
rows stay large, while the many small ones are shrunk to zero.
"""

import math

import numpy as np

from fedsparse.arrays import TINY, Array

# The variances of the mixture's components, as multiples of the rows' average.
_SCALES = np.array([0.03, 0.25, 1, 3, 9])
# Steps of expectation-maximisation (EM), and each component's prior count of rows.
_STEPS, _PSEUDO_COUNT = 15, 0.5
# No direction is taken to have less than this share of the strongest one's variance.
_WEAKEST = 0.1


def shrink(rows: Array, noise: Array, usual: float = math.inf) -> tuple[Array, Array]:
    """`noise` is the variance in each entry of a row. Gives the estimates and their variances.

    Where the noise hides the true entries' variance, that is taken to be at most the `usual`.
    """
    weights = (noise.min() / noise) ** 2
    signal = (rows.T * weights) @ rows - np.eye(rows.shape[1]) * (weights @ noise)
    variances, axes = np.linalg.eigh(signal / weights.sum())
    noise_floor = min(float(np.median(noise)) / math.sqrt(len(rows)), usual)
    variances = np.maximum(variances, max(noise_floor, _WEAKEST * variances.max(), TINY))
    rows = rows @ axes
    # These have one entry for each row, component and axis.
    true = _SCALES[:, None] * variances
    observed = true + noise[:, None, None]
    log_likelihoods = -0.5 * np.sum(rows[:, None] ** 2 / observed + np.log(observed), axis=2)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    mixture = np.ones(len(_SCALES))
    for _ in range(_STEPS):
        responsibilities = likelihoods * mixture
        responsibilities /= responsibilities.sum(axis=1, keepdims=True)
        mixture = responsibilities.sum(axis=0) + _PSEUDO_COUNT
    shrinkage = np.einsum("jk,jka->ja", responsibilities, true / observed)
    return (rows * shrinkage) @ axes.T, shrinkage.mean(axis=1) * noise
