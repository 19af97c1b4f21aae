"""A DSSAL1 site step against the bare product CZ, and against Z'C, which the site uses."""

import timeit
from itertools import cycle

import numpy as np
from threadpoolctl import threadpool_limits

from common import report
from fedsparse.algorithms.dssal1 import HALVES
from fedsparse.geometry.stiefel import polar, random_frame
from fedsparse.problems.synthetic import decaying_spectrum
from fedsparse.protocol.job import Job
from fedsparse.protocol.solving import Dssal1Step


def main() -> None:
    rng = np.random.default_rng(0)
    table = decaying_spectrum(rng, n_features=1000, n_samples=4000)[:1000]
    gram, z = table.T @ table, random_frame(rng, 1000, 10)
    site = HALVES.site(table, Job(sites=("a", "b"), components=10))
    frames = (polar(z + 0.01 * rng.normal(size=z.shape)) for _ in range(5))
    queries = cycle([Dssal1Step(z=frame, mu=0.5, stiffness=1) for frame in frames])
    measures = (lambda: gram @ z, lambda: z.T @ gram, lambda: site.answer(next(queries)))
    with threadpool_limits(1):
        runs = [[timeit.timeit(m, number=50) / 50 for m in measures] for _ in range(40)]
    product, turned, step = np.median(runs, axis=0)
    report(
        "site_step",
        {
            "product, ms": round(1e3 * product, 3),
            "turned product, ms": round(1e3 * turned, 3),
            "step, ms": round(1e3 * step, 3),
            "step / product": round(step / product, 2),
            "step / turned product": round(step / turned, 2),
        },
    )


if __name__ == "__main__":
    main()
