"""Columns that this site seems to hold in another way than the others do.

The other sites' means follow from the pooled ones and this site's own. Nothing is sent.
"""

from collections.abc import Iterator, Sequence
from shlex import quote

import numpy as np

from fedsparse.admission.dictionary import how_to_mark
from fedsparse.arrays import Array
from fedsparse.preparation import standardise
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Standardise, Totals
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Values
from fedsparse.tables.packed import Packed
from fedsparse.text import as_list, listing

# A column seems to be in other units if its mean is this many times the other sites', or the
# reverse, and this many of its own standard deviations away. Sites do differ by smaller factors.
_UNIT_RATIO, _UNIT_DEVIATIONS = 8, 3
# A smaller factor counts only if it is near one of these: pounds, inches, joules and kilopascals.
_CONVERSIONS, _NEAR = np.array([2.2046, 2.54, 4.184, 7.5]), 1.12
# Other units change the spread as they do the mean, to within this factor.
_IN_PROPORTION = 1.5
# Fewer values than this, here or at the others, differ that much by chance.
_FEWEST_VALUES = 15
# Among more columns than this, as with genes, a few always differ. Most must then do so.
_WIDE = 100
# Below this share of the mean, a spread is only rounding.
_CONSTANT = 1e-9
# Each of a column's two values must make up this share of it.
_RARER_VALUE = 0.1
# Zeros are no measurements if, without them, the others' mean is this many of their spreads.
_FAR_FROM_ZERO = 3


@np.errstate(all="ignore")
def on_another_scale(values: Values, rule: Standardise, job: Job) -> list[int]:
    """The columns whose values here are a multiple of the other sites'."""
    others = rule.rows - len(values)
    if others < _FEWEST_VALUES or job.centre == "site" or isinstance(values, Packed):
        return []
    totals, least = standardise.totals(values), base.extremes(values)[0]
    own, theirs = _means(totals, rule)
    squares, apart = standardise.spread(values, own).squares, np.abs(own - theirs)
    spreads = np.sqrt(squares / totals.counts)
    between = apart**2 * totals.counts * others / rule.rows
    rest = rule.scales**2 * (rule.rows - 1) - squares - between if job.scale else np.nan
    their_spreads = np.sqrt(rest / others)
    factors, wider = np.maximum(own / theirs, theirs / own), np.fmax(spreads, their_spreads)
    far = (factors > _UNIT_RATIO) & (apart > _UNIT_DEVIATIONS * spreads) & (least > 0)
    if job.transform:
        # The logarithm has turned a factor into a shift.
        far |= (apart > np.log(_UNIT_RATIO)) & (apart > _UNIT_DEVIATIONS * wider)
    else:
        alike = np.abs(np.log(spreads / own * theirs / their_spreads)) < np.log(_IN_PROPORTION)
        known = (np.abs(np.log(factors[:, None] / _CONVERSIONS)) < np.log(_NEAR)).any(axis=1)
        far |= alike & (least >= 0) & ((factors > _UNIT_RATIO) | (known & (apart > 2 * wider)))
    far &= (totals.counts >= _FEWEST_VALUES) & (rule.scales != 0)
    found = np.flatnonzero(far & (theirs > 0) & (spreads > _CONSTANT * own)).tolist()
    return found if len(own) <= _WIDE or len(found) > len(own) / 2 else []


def _means(totals: Totals, rule: Standardise) -> tuple[Array, Array]:
    """This site's, and the others'."""
    own, others = standardise.pooled_means(totals), rule.rows - float(totals.rows)
    return own, rule.means + (rule.means - own) * totals.counts / others


def warnings(names: Sequence[str], values: Values, rule: Standardise, job: Job) -> Iterator[str]:
    others = rule.rows - len(values)
    if others < _FEWEST_VALUES or isinstance(values, Packed):
        return
    own, theirs = _means(totals := standardise.totals(values), rule)
    if found := on_another_scale(values, rule, job):
        yield (
            f"this site's values of {listing(names[j] for j in found)} lie far from the other "
            f"sites': in {names[found[0]]!r} the mean is {own[found[0]]:.3g} here and "
            f"{theirs[found[0]]:.3g} there{', after the transform' * bool(job.transform)}. If some "
            "site uses other units or another scale, convert them or pass --exclude."
        )
    if isinstance(values, Compact) or len(names) > _WIDE:
        return
    least, greatest = base.extremes(values)
    enough = (totals.counts >= _FEWEST_VALUES) & (rule.scales != 0)
    yield from _coded_otherwise(names, values, np.where(enough, theirs, np.nan))
    if job.scale:
        # The pooled scatter, less what lies between this site's zeros and the others' mean.
        scatter = rule.scales**2 * (rule.rows - 1) - theirs**2 * others * len(values) / rule.rows
        apart = theirs > _FAR_FROM_ZERO * np.sqrt(np.abs(scatter) / others)
        if empty := np.flatnonzero(enough & apart & (least == 0) & (greatest == 0)).tolist():
            yield (
                f"{listing(names[j] for j in empty)} hold only zeros here, and the other sites' "
                f"mean is {theirs[empty[0]]:.3g}. If 0 means not measured, "
                f"{how_to_mark([f'{names[j]}:0' for j in empty], job)}."
            )


def _coded_otherwise(names: Sequence[str], values: Array, theirs: Array) -> Iterator[str]:
    for name, column, mean in zip(names, values.T, theirs, strict=True):
        codes, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(codes) != 2 or counts.min() < _RARER_VALUE * counts.sum():
            continue
        # Gaps at the other sites blur their mean, so it must lie clearly outside.
        if max(codes[0] - mean, mean - codes[1]) > _RARER_VALUE * (codes[1] - codes[0]):
            entry = as_list([f"{name}:OWN=AGREED"])
            yield (
                f"{name!r} is {codes[0]:g} or {codes[1]:g} here, but the other sites' mean is "
                f"{mean:.3g}, so they code it otherwise. Agree on one coding, and map this site's "
                f"to it with --recode {quote(entry)}; in `run`, write "
                f"--for {quote(f'SITE:recode={entry}')}."
            )
