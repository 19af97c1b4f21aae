"""From a solution to what the user is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fedsparse.algorithms.driver import SPARSITY_SLACK, Solution
from fedsparse.arrays import TINY
from fedsparse.geometry.stiefel import symmetric
from fedsparse.planning.released import Released
from fedsparse.planning.verdict import Verdict
from fedsparse.preparation import steps
from fedsparse.preparation.prepared import Prepared
from fedsparse.problems.sparse_pca import (
    adjusted_variances,
    canonical,
    captured_variances,
    sparsity,
)
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Finish
from fedsparse.stored.loadings import Loadings
from fedsparse.stored.table1 import Table1
from fedsparse.text import listing

# The model may overstate a list's variance by this factor, and still be right about all columns.
_USUAL_FLATTERY = 2
MOSTLY_THE_REFERENCE = 0.5
NOT_MEASURED = (
    "this run's figures about itself were not measured. Its shares of variance, and which "
    "components are noise, are guesses from the same noisy sums that chose the lists, and can be "
    "far off."
)


def _predicted(result: Result, verdict: Verdict, *, is_narrowed: bool) -> dict[str, Any]:
    """What the scores predict is not measured. So the model's claim for each is cut down where the
    measurement cut its variance by more than usual. A score predicts at least what it explains."""
    captured, plain = verdict.shares, float(verdict.shares.sum())
    if result.mu or result.job.nonzeros or is_narrowed:
        claimed = np.array(result.captured_variance_ratio)
        borne_out = (
            _USUAL_FLATTERY * verdict.shares / np.maximum(result.explained_variance_ratio, TINY)
        )
        borne_out[np.array(verdict.noise_components, int) - 1] = 0
        captured = np.maximum(claimed * np.minimum(borne_out, 1), verdict.shares)
        lead = max(result.plain_pca_variance_ratio - claimed.sum(), 0)
        plain = min(float(captured.sum() + lead * min(borne_out.mean(), 1)), 1.0)
    return {"captured_variance_ratio": tuple(captured.tolist()), "plain_pca_variance_ratio": plain}


@dataclass(frozen=True)
class Fit:
    result: Result
    loadings: Loadings
    table1: Table1 | None = None
    """Only whoever added up the sums has it."""

    @classmethod
    def of(cls, solution: Solution, prepared: Prepared, job: Job) -> Self:
        """The costs are left at zero, as the last round is still to come."""
        rule = prepared.rule
        z, product = solution.loadings, solution.product
        if not job.nonzeros and (solution.problem.mu == 0 or job.penalty == "l21"):
            # Any rotation is as good here, so take the one with uncorrelated scores.
            rotation = np.linalg.eigh(symmetric(z.T @ product))[1]
            z, product = z @ rotation, product @ rotation
        z, product = canonical(z, product, reorder=not job.nonzeros)
        values = np.zeros((len(prepared.columns), job.components))
        values[rule.scales != 0] = z
        captured = captured_variances(z, product) / rule.total_variance
        left_out: dict[str, Any] = rule.left_out(prepared.columns)
        result = Result(
            algorithm=job.algorithm,
            converged=solution.stop_reason == "stationary",
            stop_reason=solution.stop_reason,
            rounds=0,
            objective=solution.problem.objective(z, product),
            residual=solution.residual,
            mu=solution.problem.mu,
            sparsity=sparsity(values),
            n_samples=rule.rows,
            features=prepared.columns,
            explained_variance_ratio=tuple(adjusted_variances(z.T @ product) / rule.total_variance),
            captured_variance_ratio=tuple(captured),
            plain_pca_variance_ratio=max(solution.leading / rule.total_variance, captured.sum()),
            bytes_sent=0,
            bytes_received=0,
            seconds=0,
            means=tuple(rule.means),
            scales=tuple(np.where(rule.scales == 0, 1.0, rule.scales)),
            adjustment=rule.published_adjustment,
            job=job,
            **left_out,
        )
        result = result.model_copy(update={"format_version": result.since})
        return cls(result, Loadings(prepared.columns, values))

    def costing(self, *, rounds: int, sent: int, received: int, seconds: float) -> Self:
        costs = {"rounds": rounds, "bytes_sent": sent, "bytes_received": received}
        return replace(self, result=self.result.model_copy(update={**costs, "seconds": seconds}))

    def marking(self, released: Released) -> Self:
        """With all that the releases say of the columns, and with what the noise has cost."""
        rule = released.rule
        measured = self.loadings.values[rule.scales != 0]
        model = released.model(measured.shape[1])
        captured = captured_variances(measured, model.multiply(measured)) / rule.total_variance
        plain = float(model.values.sum() / rule.total_variance)
        unseen = min(released.unseen_factor, 1 / plain)
        marks = {
            "captured_variance_ratio": tuple((unseen * captured).tolist()),
            "plain_pca_variance_ratio": unseen * plain,
            **rule.left_out(self.result.features),
            "scales": tuple(np.where(rule.scales == 0, 1.0, rule.scales)),
            "noise_components": released.noise_components(measured),
            "unlocated_features": tuple(self.result.features[j] for j in released.unlocated),
        }
        return type(self)(self.result.model_copy(update=marks), self.loadings)

    def owing(self, reference_share: tuple[float, ...]) -> Self:
        result = self.result.model_copy(update={"reference_share": reference_share})
        return type(self)(result, self.loadings)

    def measured(self, released: Released, verdict: Verdict) -> Self:
        """With what the measurement of the lists says, in place of what the model promised."""
        z, result = self.loadings.values, self.result
        listed, weights = z.any(axis=1), z**2
        scales = np.array(result.scales)
        # The least change to the means after which every score has the mean zero.
        means = np.array(result.means) + scales * (z @ verdict.offsets)
        changes: dict[str, Any] = {}
        if released.is_narrowed:
            scales[listed] *= weights[listed] @ verdict.scale_factors / weights[listed].sum(axis=1)
            changes = {"means": tuple(means.tolist()), "scales": tuple(scales.tolist())}
        elif not result.job.within_sites:
            assert released.mean_errors is not None
            assert released.variance_errors is not None
            scale_errors = scales * released.variance_errors / 2 * result.job.scale
            mean_errors = released.mean_errors.copy()
            # Table 1's fit allows for the count's noise and for gaps that the noise hid.
            if fitted := released.estimates.get("mean"):
                apart = np.array(result.means)[fitted.places] - fitted.values
                mean_errors[fitted.places] = np.hypot(fitted.errors, apart)
            changes = {
                "mean_errors": tuple(mean_errors.tolist()),
                "scale_errors": tuple(scale_errors.tolist()),
            }
        changes["explained_variance_ratio"] = tuple(verdict.shares.tolist())
        changes["explained_variance_interval"] = tuple(map(tuple, verdict.intervals.tolist()))
        changes |= _predicted(result, verdict, is_narrowed=released.is_narrowed)
        changes["noise_components"] = verdict.noise_components
        result = result.model_copy(update=changes)
        return type(self)(result.model_copy(update={"format_version": result.since}), self.loadings)

    @classmethod
    def of_peers(cls, fits: Sequence[Self]) -> Self:
        """The peers' common result, with the traffic of them all."""
        first = fits[0].result
        sent = sum(fit.result.bytes_sent for fit in fits)
        return fits[0].costing(rounds=first.rounds, sent=sent, received=sent, seconds=first.seconds)

    def finish(self) -> Finish:
        return Finish(
            loadings=self.loadings.values,
            means=np.array(self.result.means),
            scales=np.array(self.result.scales),
            explained_variance_ratio=np.array(self.result.explained_variance_ratio),
            explained_variance_interval=self.result.explained_variance_interval,
            reference_share=self.result.reference_share,
            converged=self.result.converged,
            noise_components=self.result.noise_components,
            unmeasured=self._places(self.result.unmeasured_features),
            unlocated=self._places(self.result.unlocated_features),
        )

    def _places(self, names: tuple[str, ...]) -> tuple[int, ...]:
        wanted = set(names)
        return tuple(j for j, name in enumerate(self.result.features) if name in wanted)

    def _about_the_penalty(self) -> list[str]:
        result, job = self.result, self.result.job
        counts = np.count_nonzero(self.loadings.values, axis=0)
        varying = result.n_features_used
        if result.mu > 0 and (counts == 1).all() and varying > 1:
            return [
                f"mu = {result.mu:.3g} is so large that each component is a single feature. "
                "Lower --mu, or ask for a number of features with --nonzeros in its place."
            ]
        # Two features of a handful are no collapse.
        collapsed = np.flatnonzero((counts <= 2) & (4 * counts <= varying))
        if result.mu > 0 and len(collapsed):
            return [
                f"{', '.join(f'PC{k + 1}' for k in collapsed)} collapsed to a feature or two, "
                "as weak components do under one penalty. --nonzeros K gives K in each."
            ]
        default = job.mu is None and job.sparsity is None and not job.nonzeros
        if default and (counts == varying).all():
            return [
                "no loading is zero: each penalty that was tried either zeroed none or lost over a "
                "fifth of the components' variance. --sparsity forces zeros, and --nonzeros K "
                "gives K features in each."
            ]
        return []

    def warnings(self) -> list[str]:
        result, values = self.result, self.loadings.values
        found = [text for step in steps.of(result.job) for text in step.result_warnings(result)]
        if result.job.capabilities.noise == "schedule" and not result.explained_variance_interval:
            found.append(NOT_MEASURED)
        if marked := result.noise_components:
            lost = ", ".join(f"PC{k}" for k in marked)
            too_few = f"There are too few rows for {len(values)} columns at this epsilon. "
            found.append(
                f"{lost} cannot be told from the noise, so do not interpret "
                f"{'it' if len(marked) == 1 else 'them'}. "
                + (too_few if len(marked) == values.shape[1] else "")
                + "More rows, fewer --components or a larger --epsilon would help."
            )
        shares = enumerate(result.reference_share, 1)
        if repeated := [f"PC{k}" for k, share in shares if share >= MOSTLY_THE_REFERENCE]:
            found.append(
                f"the features of {', '.join(repeated)} come mostly from the reference, so do not "
                "report them as a finding of this study. Only their variance, and whether they "
                "stand clear of the noise, were measured at the sites."
            )
        if result.unlocated_features:
            found.append(
                f"the noise hid the range of {listing(result.unlocated_features)}, "
                "which got zero loadings. The rows may be too few, or such a column mostly gaps or "
                "zeros. --bounds with a file would give it a range."
            )
        found += self._about_the_penalty()
        target = result.job.sparsity
        if target is not None and abs(result.sparsity - target) > max(
            2 * SPARSITY_SLACK, 1 / values.size
        ):
            found.append(
                f"{result.sparsity:.0%} zeros is the nearest that was found to the {target:.0%} "
                "asked for; the share of zeros can jump as mu grows."
            )
        if not result.converged:
            remedies = {"max-rounds": "Raise --max-rounds", "diverged": "Lower --step"}
            remedy = remedies.get(result.stop_reason, "Raise --tol")
            if result.job.capabilities.users_own:
                remedy = "Let your algorithm take more rounds, raise --tol"
            elif not result.job.capabilities.converges:
                remedy = f"{result.algorithm} only nears a solution, so raise --tol"
            if not result.job.capabilities.takes_nonzeros:
                remedy += ", or try --algorithm nystrom"
            found.append(
                f"not converged ({result.stop_reason}): the residual is {result.residual:.1e}. "
                f"{remedy}."
            )
        return found
