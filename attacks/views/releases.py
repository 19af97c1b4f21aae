"""The releases of `private` that a view holds."""

from fedsparse.attacks.views.view import View
from fedsparse.data import ranges
from fedsparse.private.estimation import Estimator


def read_releases(view: View) -> Estimator:
    job = view.public.job
    assert job.privacy is not None
    estimator = Estimator(job, *ranges.ranges(job.privacy, view.public.columns))
    for _, query, share in view.read(view.exchanges):
        estimator.absorb(query, share)
    return estimator
