"""What the releases of `private` give, when they are read as the server reads them."""

import numpy as np

from fedsparse.attacks.outcomes import Estimate, Stage, UnsettledError
from fedsparse.attacks.views.releases import read_releases
from fedsparse.attacks.views.view import View


def matrix(view: View) -> Stage:
    estimator, rule = read_releases(view), view.public.rule
    if estimator.released is None or rule is None:
        raise UnsettledError("the run ended before its last release")
    own = estimator.released.rule
    # On the pooled scales, as a part of the pooled matrix.
    used = rule.scales != 0
    if not np.array_equal(used, own.scales != 0):
        raise UnsettledError("these answers do not give every column a spread")
    change = own.scales[used] / rule.scales[used] * np.sqrt((own.rows - 1) / (rule.rows - 1))
    factor = estimator.released.factor * change[:, None]
    return Stage(len(view.exchanges), view.exchanges[-1].round, Estimate(factor, factor))
