"""What a site puts into a secure sum. docs/protection.md says what the sums can show."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.privacy import attestation
from fedsparse.privacy.exact_rows import ColumnSums, Integers, as_integers
from fedsparse.privacy.fixed_point import ExactRing, Words, ring_for
from fedsparse.privacy.secure_sum import Masker, keystream
from fedsparse.privacy.wide_gram import WideGram
from fedsparse.protocol.message import Query, Share, Sizes
from fedsparse.protocol.session import Count, Masked, Screen, Standardise
from fedsparse.protocol.solving import Multiply, SendGram
from fedsparse.tables.base import Values
from fedsparse.tables.wide import Wide

NOISE_STEPS = 4.0
# An honest load is at most 1, but for the rounding of the means.
_HONEST_LOAD = 2.0
_MEAN_EXCESS = 4096.0


class Contribution:
    def __init__(self, table: Values, masker: Masker, secret: str, sites: int) -> None:
        self._table, self._masker, self._sites = table, masker, sites
        self._secret = bytes.fromhex(secret)
        self._total_variance = 0.0
        self.withheld = False
        """Whether the site has refused in secret, and sends random words."""
        self.centre: Array | None = None
        """The means that the server sent first."""

    @cached_property
    def _sums(self) -> ColumnSums:
        return ColumnSums(self._table)

    def standardise(self, rule: Standardise, history: bytes) -> bool:
        """Whether a pooled table that holds this site's rows could give this rule.

        An open refusal would tell the server which site lies beyond the limit that it chose. So a
        site refuses by sending random words, beyond a secret limit with an exponential excess.
        The chance that no site does then depends on the sum of their loads, hardly on each.
        """
        self._gram, self._total_variance = WideGram(self._table, rule), rule.total_variance
        excess = -_MEAN_EXCESS * math.log(_uniform(self._random(b"limit", history, 1))[0])
        self.withheld = not self._gram.load <= _HONEST_LOAD + excess
        return self._gram.load <= _HONEST_LOAD

    def masked(
        self,
        query: Query[Any],
        plain: Callable[[], Share],
        sizes: Sizes,
        number: int,
        history: bytes,
    ) -> Masked:
        """`plain` gives the share in doubles, for the queries that are no plain sum over rows."""
        ring = ring_for(query, sizes, self._sites, self._total_variance)
        if isinstance(ring, ExactRing):
            words = ring.encode(self._exact(query, plain, history))
        elif self.withheld:
            words = self._random(b"refusal", history, ring.length)
        else:
            whole = query.share().encoding == "whole"
            noise = np.zeros(ring.length) if whole else self._noise(history, ring.length)
            words = ring.encode(self._values(query, plain), noise)
        return self._masker.mask(query.share(), words, ring, number, history)

    def _exact(
        self, query: Query[Any], plain: Callable[[], Share], history: bytes
    ) -> Mapping[str, Integers]:
        if isinstance(query, Count):
            return self._sums.totals()
        assert self.centre is not None
        spread = self._sums.spread(self.centre)
        if not isinstance(query, Screen):
            return spread
        checks = attestation.combinations(self._sums.totals() | spread, query, history)
        return {"checks": checks, "counts": as_integers(dict(plain())["counts"])}

    def _values(self, query: Query[Any], plain: Callable[[], Share]) -> Mapping[str, Wide]:
        if isinstance(query, Multiply):
            return {"product": self._gram.times(query.z)}
        if isinstance(query, SendGram):
            return {"triangle": self._gram.triangle()}
        return {name: Wide.of(values) for name, values in plain()}

    def _noise(self, history: bytes, count: int) -> Array:
        """Gaussian (Box and Muller), in grid steps. Without it, a sum of rounded values would count
        the sites above each step. The variances add up to a function of the pooled trace."""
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
    """Above 0 and at most 1."""
    return np.asarray(((words >> np.uint64(11)).view(np.int64) + 1) * 2.0**-53)
