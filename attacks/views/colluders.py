"""The view of a server that some sites help: the sums, less what those sites know they sent."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from fedsparse.algorithms.base import SiteHalf
from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.attacks.views.view import Exchange, View
from fedsparse.preparation import standardise
from fedsparse.protocol.message import Query, Share, subtract
from fedsparse.protocol.regressing import Adjust
from fedsparse.protocol.session import Centre, Count
from fedsparse.protocol.solving import Dssal1Step, Multiply
from fedsparse.tables.base import Values

# Each helper's share of these rounds serves every target, so it is worked out once.
_KEPT_ROUNDS = 30


class Coalition:
    """Ledgers keep only masked shares, so the helpers' own are worked out again from their data."""

    def __init__(self, sums: View, tables: Mapping[str, Values]) -> None:
        job, rule = sums.public.job, sums.public.rule
        assert rule is not None
        half = SERVER_ALGORITHMS[job.algorithm].site
        self._sums, self._tables = sums, tables
        self._halves = {s: half(standardise.operator(t, rule), job) for s, t in tables.items()}
        self._steps = iter(sums.of_kind(Dssal1Step))
        self._stepped: dict[int, dict[str, Share]] = {}
        self._answered: dict[tuple[str, int], Share] = {}

    def view(self, helpers: Sequence[str]) -> View:
        """Only the helpers' tables enter it."""
        rest = tuple(site for site in self._sums.sites if site not in helpers)
        exchanges = [
            Exchange(exchange.round, exchange.kind, partial(self._subtract, exchange, helpers))
            for exchange in self._sums.exchanges
        ]
        return View(self._sums.public, rest, False, exchanges)

    def _subtract(self, exchange: Exchange, helpers: Sequence[str]) -> tuple[Query[Any], Share]:
        query, total = exchange.load()
        shares = []
        for site in helpers:
            share = self._answered.get((site, exchange.round))
            shares.append(share or self._share(site, exchange.round, query))
            if exchange.round <= _KEPT_ROUNDS:
                self._answered[site, exchange.round] = shares[-1]
        return query, subtract(total, shares)

    def _share(self, site: str, number: int, query: Query[Any]) -> Share:
        if isinstance(query, Count | Adjust):
            return standardise.totals(self._tables[site])
        if isinstance(query, Centre):
            return standardise.spread(self._tables[site], query.means)
        if isinstance(query, Multiply):
            return SiteHalf.answer(self._halves[site], query)
        if not isinstance(query, Dssal1Step):
            return self._halves[site].answer(query)
        # These answers depend on those before them, so each is computed once and in order.
        while number not in self._stepped:
            step = next(self._steps)
            asked = step.load()[0]
            self._stepped[step.round] = {s: half.answer(asked) for s, half in self._halves.items()}
        return self._stepped[number][site]
