"""What is printed when a run has ended."""

from collections.abc import Mapping

from fedsparse.arrays import nonzero_by_size
from fedsparse.cli.terminal import Terminal, say
from fedsparse.describing import guarantee
from fedsparse.describing.disclosure import few_rows
from fedsparse.errors import NOT_CONVERGED
from fedsparse.protocol.result import Result
from fedsparse.results import site_effects
from fedsparse.results.conclude import NOT_MEASURED, Fit
from fedsparse.stored.checkpoint import OwnScores
from fedsparse.text import percent, size

_SHOWN_FEATURES = 8


def summarise(fit: Fit, folder: object, sites: Mapping[str, OwnScores] | None = None) -> int:
    """Gives the exit status. `sites` has each one's own figures, if all are at hand."""
    result, job = fit.result, fit.result.job
    warnings = [*fit.warnings(), few_rows(job, result.n_samples, result.n_features_used)]
    if sites:
        warnings.append(site_effects.between_sites_warning(sites))
    for warning in filter(None, warnings):
        Terminal().warning(warning)
    say(_headline(result))
    if not job.nonzeros:
        say(f"Objective {result.objective:.7g}, mu {result.mu:.4g}, {result.sparsity:.0%} zeros.")
    _say_columns(result)
    _say_shares(result)
    for k, column in enumerate(fit.loadings.values.T):
        used = nonzero_by_size(column)
        terms = ", ".join(f"{result.features[j]} {column[j]:+.2f}" for j in used[:_SHOWN_FEATURES])
        more = f" and {len(used) - _SHOWN_FEATURES} more" if len(used) > _SHOWN_FEATURES else ""
        say(f"PC{k + 1} {_worth(result, k)}: {terms}{more}")
        if result.reference_share:
            owed = result.reference_share[k]
            say(f"    About {owed:.0%} came from the reference, and {1 - owed:.0%} from the sites.")
        if _is_sparse(result) and k + 1 not in result.noise_components:
            share = "a further " * bool(k) + percent(result.captured_variance_ratio[k])
            say(f"    Its score predicts {_roughly(result)}{share} of all columns' variance.")
    if sites:
        between_sites = site_effects.between_sites(list(sites.values()))
        shares = ", ".join(f"PC{k} {share:.0%}" for k, share in enumerate(between_sites, 1))
        say(f"The share of each component's variance that lies between sites: {shares}.")
    say(f"Results {'' if result.refit_of else 'and ledgers '}are in {folder}")
    return 0 if result.converged else NOT_CONVERGED


def _headline(result: Result) -> str:
    job, outcome = result.job, "converged" if result.converged else "did not converge"
    unit = "people" if job.person else "rows"
    rows = f"{'about ' * bool(job.privacy)}{result.n_samples} {unit} at {len(job.sites)} site(s)"
    if result.refit_of:
        spent = ", and no privacy budget was spent" * bool(job.privacy)
        return f"The refit {outcome} on the recorded sums of {rows}. No site was contacted{spent}."
    return (
        f"{result.algorithm} {outcome} in {result.rounds} rounds on {rows}, "
        f"which sent {size(result.bytes_sent)}."
    )


def _say_columns(result: Result) -> None:
    used = f"{result.n_features_used:,} of {len(result.features):,} columns"
    if result.job.filters:
        say(f"After the filters, {used} were used.")
    if privacy := result.job.privacy:
        say(f"All figures in the result include the noise for epsilon {privacy.epsilon:g}.")
        if not privacy.releases:
            say(NOT_MEASURED[0].upper() + NOT_MEASURED[1:])
        say(guarantee.on_membership(privacy, result.job.person))
        others = " The others have zero loadings." if result.unmeasured_features else ""
        say(f"{used} were looked at.{others}")


def _say_shares(result: Result) -> None:
    text = f"Together the components explain {percent(sum(result.explained_variance_ratio))}."
    if _is_sparse(result) and len(result.noise_components) < result.job.components:
        predicted = _roughly(result) + percent(sum(result.captured_variance_ratio))
        text += (
            f" Their scores predict {predicted} of all columns' variance, and plain PCA's about "
            f"{percent(result.plain_pca_variance_ratio)}."
        )
    say(text)


def _roughly(result: Result) -> str:
    """A private run measures what a component explains, but only models what it predicts."""
    return "roughly " * bool(result.job.privacy)


def _is_sparse(result: Result) -> bool:
    """For plain PCA, what a score predicts is what it explains. Earlier results do not say."""
    return bool(result.captured_variance_ratio and (result.mu or result.job.nonzeros))


def _worth(result: Result, k: int) -> str:
    if k + 1 in result.noise_components:
        return "cannot be told from noise"
    text = f"explains {percent(result.explained_variance_ratio[k])}"
    if intervals := result.explained_variance_interval:
        text += f" (95% interval {' to '.join(map(percent, intervals[k]))})"
    return text
