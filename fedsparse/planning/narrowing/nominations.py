"""Whether the sites can afford to nominate columns for the seed, and how many.

Random columns miss a component that lies in a few columns only. A noisy sum pays the root of the
number of columns to find those, and a pick only its logarithm. All sites pick for one price.
"""

import math

import numpy as np

from fedsparse.planning.budget import Budget
from fedsparse.planning.reading import Places, Reading
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Nominate

# A pick's epsilon is this times the logarithm of the columns, over a site's rows. That finds a
# group of twenty columns with correlations of one half in about three picks of four.
_EPSILON_FACTOR = 22
# Where picks are cheap they are made up to so many times more surely, to find weaker groups.
_MOST_SURER, _CHEAP = 4, 0.03
# The picks of all sites together: the fewest that can show a group, and enough for each component.
_FEWEST, _PER_COMPONENT = 4, 12
# To save time, a site samples about this many rows, and multiplies at most so many pairs of signs.
_ROWS, _MOST_PRODUCTS = 2000, 1e11


def request(job: Job, budget: Budget, rows: float, order: Places, most: float) -> Nominate | None:
    """For at most this share of the run's rho. `rows` is the noisy count of all sites' rows: a
    site's own count would show in the number of its picks."""
    sites = len(job.sites)
    sampled = min(rows / sites, _ROWS)
    columns = min(round(math.sqrt(_MOST_PRODUCTS / sampled)), limits.NOMINATED_FEATURES)
    places = order[:columns]
    price = (_EPSILON_FACTOR * math.log(len(places)) / sampled) ** 2 / 8 / budget.rho
    wanted = math.ceil(_PER_COMPONENT * job.components / sites)
    picks = min(wanted, int(most / price), len(places) // 2, limits.COMPONENTS)
    if picks * sites < _FEWEST:
        return None
    share = picks * price
    return Nominate(
        places=tuple(places.tolist()),
        centre=np.zeros(len(places)),
        scales=np.ones(len(places)),
        parts=budget.parts(max(share, min(_MOST_SURER**2 * share, _CHEAP, most))),
        over="signs",
        picks=picks,
        rate=min(sampled * sites / rows, 1),
    )


def picked(reading: Reading) -> Places:
    """Those that most sites picked come first."""
    votes = reading.sums
    return reading.places[np.argsort(-votes, kind="stable")[: np.count_nonzero(votes > 0)]]
