"""What a site puts into a secure sum. docs/threat-model.md says what the sums can show."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.message import Query, Share, Sizes
from fedsparse.protocol.session import Masked, Standardise
from fedsparse.protocol.solving import Multiply, SendGram
from fedsparse.secure_sum.exact_rows import Integers
from fedsparse.secure_sum.fixed_point import ExactRing, GridRing, Words, ring_for
from fedsparse.secure_sum.wide_gram import WideGram
from fedsparse.tables.base import Values
from fedsparse.tables.wide import Wide
from fedsparse.trusted.masks import Masker, keystream

NOISE_STEPS = 4.0
"""The least standard deviation of a site's noise, in grid steps. At four, the rounding of a noisy
value shows nothing of where it lay between two steps, far beyond a double's precision."""
# A site's *load* is its own share of the total variance that the server states. An honest load is
# at most 1, but for the rounding of the means.
_HONEST_LOAD = 2.0
# The larger this is, the less a secret refusal depends on how the rows are divided, but the further
# a server can push a site: see "What the sums can show" in docs/threat-model.md.
_MEAN_EXCESS = 4096.0


class Contribution:
    def __init__(self, table: Values, masker: Masker, secret: str, sites: int) -> None:
        self._table, self._masker, self._sites = table, masker, sites
        self._secret = bytes.fromhex(secret)
        self._total_variance = 0.0
        self.withheld = False
        """Whether the site has refused in secret, and sends random words."""

    def standardise(self, rule: Standardise, history: bytes) -> bool:
        """Whether a pooled table that holds this site's rows could give this rule. The answer is
        for the site's own operator, and never reaches the server.

        An open refusal would tell the server which site lies beyond the limit that it chose. So a
        site refuses by sending random words, beyond a secret limit with an exponential excess.
        The chance that no site does then depends on the sum of their loads, hardly on each.
        """
        self._gram, self._total_variance = WideGram(self._table, rule), rule.total_variance
        excess = -_MEAN_EXCESS * math.log(_uniform(self._random(b"limit", history, 1))[0])
        # Written so that a load that is not a number refuses too.
        self.withheld = not self._gram.load <= _HONEST_LOAD + excess
        return self._gram.load <= _HONEST_LOAD

    def exactly(
        self,
        query: Query[Any],
        share: Mapping[str, Integers],
        sizes: Sizes,
        number: int,
        history: bytes,
    ) -> Masked:
        """A share of the set-up, which loses nothing on its way."""
        ring = ring_for(query, sizes, self._sites, self._total_variance)
        assert isinstance(ring, ExactRing)
        return self._masker.mask(query.share(), ring.encode(share), ring, number, history)

    def on_grid(
        self,
        query: Query[Any],
        plain: Callable[[], Share],
        sizes: Sizes,
        number: int,
        history: bytes,
    ) -> Masked:
        """Any later share. `plain` gives it in doubles, where it is no plain sum over rows."""
        ring = ring_for(query, sizes, self._sites, self._total_variance)
        assert isinstance(ring, GridRing)
        if self.withheld:
            words = self._random(b"refusal", history, ring.length)
        else:
            words = ring.encode(self._values(query, plain), self._noise(history, ring.length))
        return self._masker.mask(query.share(), words, ring, number, history)

    def _values(self, query: Query[Any], plain: Callable[[], Share]) -> Mapping[str, Wide]:
        if isinstance(query, Multiply):
            return {"product": self._gram.times(query.z)}
        if isinstance(query, SendGram):
            return {"triangle": self._gram.triangle()}
        return {name: Wide.of(values) for name, values in plain()}

    def _noise(self, history: bytes, count: int) -> Array:
        """Gaussian noise in grid steps, by Box and Muller's method (doi:10.1214/aoms/1177706645).

        Without it, a server could scale its request until each site's value rounds to 0 or 1, and
        so learn how a total is divided. Its variance grows with the load, as the arithmetic's error
        does. The loads' sum follows from the pooled rows, so the size of all sites' noise together
        says nothing of the division either.
        """
        lengths, turns = _uniform(self._random(b"noise", history, count + count % 2)).reshape(2, -1)
        lengths = NOISE_STEPS * np.sqrt(-2 * (1 + self._gram.load) * np.log(lengths))
        # The cosine and sine by way of the half angle's tangent, which takes a tenth of the time.
        slopes = np.tan(np.pi * (turns - 0.5))
        lengths /= 1 + slopes**2
        return np.concatenate([lengths * (1 - slopes**2), 2 * lengths * slopes])[:count]

    def _random(self, purpose: bytes, history: bytes, count: int) -> Words:
        """Known to this site alone, and the same again if the run is resumed."""
        return keystream(self._secret, b"fedsparse own " + purpose + b" " + history, count)


def _uniform(words: Words) -> Array:
    """Above 0 and at most 1, from each word's top 53 bits."""
    return np.asarray(((words >> np.uint64(11)).view(np.int64) + 1) * 2.0**-53)
