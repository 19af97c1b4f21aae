"""The true data. It enters scoring, and never an attack."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.methods.moments import ColumnMoments, read_set_up
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.views.view import Public, View
from fedsparse.preparation import standardise


@dataclass
class Truth:
    public: Public
    tables: Mapping[str, Array]
    """By site, on the run's columns, as read. It may lack some sites, or all."""
    holdout: Array | None = None
    """Rows that were in no site's data."""
    mismatched: set[str] = field(default_factory=set)
    """Sites whose table here is not the one that the run used."""
    with_odd_decimals: set[str] = field(default_factory=set)
    """Sites at which unusual decimals singled out a row before --centre site hid them."""
    _grams: dict[tuple[str, ...], Estimate] = field(default_factory=dict)

    def has(self, sites: Sequence[str]) -> bool:
        return self.public.rule is not None and all(site in self.tables for site in sites)

    def raw(self, sites: Sequence[str]) -> Array:
        return np.vstack([self.tables[site] for site in sites])

    def standardised(self, rows: Array) -> Array:
        assert self.public.rule is not None
        return standardise.standardised(rows, self.public.rule)

    def gram(self, sites: tuple[str, ...]) -> Estimate:
        if sites not in self._grams:
            self._grams[sites] = Estimate.of_table(self.standardised(self.raw(sites)))
        return self._grams[sites]

    def outsiders(self, sites: Sequence[str]) -> Array:
        """The holdout, or else the other sites' rows, less any copy of a member's row."""
        others = [site for site in self.tables if site not in sites]
        if self.holdout is None and not others:
            return np.empty((0, len(self.public.columns)))
        rows = self.raw(others) if self.holdout is None else self.holdout
        members = {row.tobytes() for row in self.raw(sites)}
        return np.asarray(rows[np.array([row.tobytes() not in members for row in rows], bool)])

    def compare_with(self, view: View) -> None:
        """Notice other data than the run's, against which a real leak would look like none."""
        if view.masked or not self.has(view.sites):
            return
        with suppress(NotApplicableError, UnsettledError):
            sent, _ = read_set_up(view)
            given = ColumnMoments.of_table(self.raw(view.sites), sent.centre)
            if sent.rows != given.rows or not sent.error(given, units(self.public)) < 1e-6:
                self.mismatched |= set(view.sites)


def units(public: Public) -> Array:
    """A size for each column, so that errors in columns of different units can be added."""
    scales = public.rule.scales if public.rule else np.ones(len(public.columns))
    return np.where(scales > 0, scales, 1.0)
