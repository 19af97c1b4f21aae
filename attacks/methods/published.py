"""The pooled matrix as it can be guessed from the published result alone."""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.outcomes import Estimate, NotApplicableError
from fedsparse.attacks.views.view import Public


def guess(public: Public) -> Estimate:
    """Each component with its variance, and the rest of the variance spread evenly."""
    if public.finish is None or public.rule is None:
        raise NotApplicableError("the run published no result")
    total = public.rule.total_variance
    z: Array = public.finish.loadings[public.rule.scales != 0]
    variances = public.finish.explained_variance_ratio * total
    n, p = z.shape
    rest = max(total - variances.sum(), 0) / max(n - p, 1)
    return Estimate(z * (variances - rest), z, shift=rest)


def nothing_known(public: Public) -> Estimate:
    """Uncorrelated columns."""
    assert public.rule is not None
    empty = np.zeros((public.rule.features, 1))
    return Estimate(empty, empty, shift=public.rule.total_variance / public.rule.features)
