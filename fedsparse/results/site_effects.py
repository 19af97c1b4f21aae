"""What a site can see in a result by its own rows, with nothing sent."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.preparation import adjusting, site_centring, standardise, unlike_sites
from fedsparse.preparation.offer import Offer
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Finish, Standardise
from fedsparse.results import scoring
from fedsparse.stored.checkpoint import OwnScores
from fedsparse.tables import base
from fedsparse.tables.table import Table
from fedsparse.text import listing

MOST = 0.5
"""From this share of its variance on, a component mostly tells sites apart."""
# So does one in which a site's own scores have under this share of the pooled variance.
_HARDLY_VARIES = 0.25
# Were the rows dealt out at random, a site's mean score would lie this many standard errors from
# zero about once in 15,000 times.
_BY_CHANCE = 4
# This many variants, all within so many base pairs, are one region and not ancestry.
_FEWEST_VARIANTS, _ONE_REGION = 3, 10_000_000


def own_scores(
    offer: Offer, job: Job, columns: Sequence[str], finish: Finish, rule: Standardise | None = None
) -> OwnScores:
    """`columns` are the run's."""
    used = np.flatnonzero(finish.loadings.any(axis=1))
    whole = adjusting.as_adjusted(offer, columns, job, rule)
    # A private run has no rule. Its noisy figures stand in, and the sites are taken to be alike.
    pooled = rule or Standardise.model_construct(
        rows=len(whole) * len(job.sites), means=finish.means, scales=finish.scales
    )
    rescaled = np.intersect1d(unlike_sites.on_another_scale(whole, pooled, job), used)
    values, means = base.take(whole, used), finish.means[used]
    values, own = scoring.as_the_run_took(values, [columns[j] for j in used.tolist()], job), {}
    if job.within_sites:
        means = site_centring.own_means(values)
        own = dict(zip((columns[j] for j in used.tolist()), means.tolist(), strict=True))
    # A dishonest server's figures may overflow, which must not change what the site sends.
    with np.errstate(all="ignore"):
        scores = standardise.scores(values, means, finish.scales[used], finish.loadings[used])
        scores = scores if len(scores) else np.zeros((1, scores.shape[1]))
        figures = np.nan_to_num([scores.mean(axis=0), scores.var(axis=0)], posinf=0, neginf=0)
    return OwnScores(
        rows=len(values),
        score_means=figures[0],
        score_variances=figures[1],
        column_means=own,
        term_means=adjusting.term_means(offer, columns, job, rule).tolist(),
        rescaled=tuple(columns[int(j)] for j in rescaled),
    )


def apart_from_the_others(
    own: OwnScores, job: Job, finish: Finish, rule: Standardise | None
) -> str | None:
    """A warning, if some component mostly separates this site from the rest."""
    if rule is None and not job.scale:
        return None
    # In a private run a site is told neither of these, and takes the others to be many.
    total = rule.total_variance if rule else len(finish.means)
    part = own.rows / rule.rows if rule else 1 / len(job.sites)
    if part >= 1:
        return None
    with np.errstate(all="ignore"):
        offsets, variances = np.square(own.score_means), np.array(own.score_variances)
        pooled = np.maximum(finish.explained_variance_ratio * total, part * (offsets + variances))
        # The other sites' mean lies on the other side of zero, at part / (1 - part) of this one's.
        separation = offsets / (1 - part) / np.maximum(pooled, TINY)
    mostly = (part * separation > MOST) | (variances < _HARDLY_VARIES * pooled)
    apart = np.flatnonzero(mostly & (own.rows * separation > _BY_CHANCE**2)).tolist()
    if not (found := [k for k in apart if k + 1 not in finish.noise_components]):
        return None
    remedy = _remedy("this site", own)
    if job.privacy:
        return (
            f"this site stands apart from the others in {_named(found)}. That is by its own exact "
            f"rows, which the noise does not cover, so keep it at this site. {remedy}"
        )
    first = found[0]
    return (
        f"this site stands apart from the others in {_named(found)}: its own rows have only "
        f"{min(variances[first] / pooled[first], 1):.0%} of the pooled variance of PC{first + 1}. "
        + remedy
    )


def between_sites(sites: Sequence[OwnScores]) -> Array:
    """For each component, the share of its variance that lies between the sites' means."""
    rows = np.array([site.rows for site in sites])
    means = np.array([site.score_means for site in sites])
    between = rows @ (means - rows @ means / max(rows.sum(), 1)) ** 2
    within = rows @ np.array([site.score_variances for site in sites])
    return np.asarray(between / np.maximum(between + within, TINY))


def between_sites_warning(sites: Mapping[str, OwnScores]) -> str | None:
    if not len(found := np.flatnonzero(between_sites(list(sites.values())) > MOST)):
        return None
    # Sites see a scale from either side, so the one that lies furthest out is named.
    named = max(sites, key=lambda site: abs(sites[site].score_means[found[0]]))
    seen = max(sites[named], *sites.values(), key=lambda own: len(own.rescaled))
    remedy = _remedy(repr(named), seen)
    return f"most of the variance of {_named(found.tolist())} lies between sites. {remedy}"


def _remedy(site: str, own: OwnScores) -> str:
    if own.rescaled:
        return (
            f"It seems that {site} and the others hold {listing(own.rescaled)} on different "
            "scales, as with other units or logarithms. Convert them to one, or pass --exclude."
        )
    return (
        "That is often an effect of the laboratory or the batch, and --centre site removes it. "
        "A difference between sites can also be real, as with ancestry."
    )


def in_one_region(table: Table, columns: Sequence[str], loadings: Array) -> Iterator[str]:
    if table.locus is None:
        return
    for k, component in enumerate(loadings.T, 1):
        if component.all():
            continue
        listed = [columns[j] for j in np.flatnonzero(component).tolist()]
        places = list(map(table.locus, table.named(listed)))
        known = [place for place in places if place[1] > 0]
        if len(known) < max(len(places), _FEWEST_VARIANTS):
            continue
        (chromosome, first), (other, last) = min(known), max(known)
        if chromosome == other and last - first <= _ONE_REGION:
            yield (
                f"all {len(known)} variants of PC{k} lie on chromosome {chromosome} between "
                f"{first:,} and {last:,}. Neighbouring variants are inherited together, so it "
                "probably shows that region and not ancestry. Prune them with plink2 "
                "--indep-pairwise, and give the .prune.in file to --columns-file."
            )


def _named(components: Sequence[int]) -> str:
    return ", ".join(f"PC{k + 1}" for k in components)
