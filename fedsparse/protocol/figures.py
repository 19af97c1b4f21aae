"""The figures of a result that follow from a run's messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fedsparse.protocol.job import Job
from fedsparse.protocol.result import DROPPED_FEATURES, Result
from fedsparse.protocol.session import Finish, Standardise


def implied(
    job: Job, columns: tuple[str, ...], finish: Finish, rule: Standardise | None
) -> dict[str, Any]:
    """By their names in the result. A private run has no `rule`."""
    figures: dict[str, Any] = {
        "job": job,
        "algorithm": job.algorithm,
        "features": columns,
        # Without --epsilon, the rule says what is dropped.
        **dict.fromkeys(DROPPED_FEATURES, ()),
        "unmeasured_features": _named(finish.unmeasured, columns),
        "unlocated_features": _named(finish.unlocated, columns),
        "adjustment": rule.published_adjustment if rule else None,
        "converged": finish.converged,
        "noise_components": finish.noise_components,
        "explained_variance_interval": finish.explained_variance_interval,
        "reference_share": finish.reference_share,
        "sparsity": float(np.mean(finish.loadings == 0)),
        "means": tuple(finish.means),
        "scales": tuple(finish.scales),
        "explained_variance_ratio": tuple(finish.explained_variance_ratio),
    }
    if job.mu is not None:
        figures["mu"] = job.mu
    if finish.converged:
        figures["stop_reason"] = "stationary"
    if rule:
        figures["n_samples"] = rule.rows
        figures |= rule.left_out(columns)
    return figures


def _named(places: tuple[int, ...], columns: tuple[str, ...]) -> tuple[str, ...]:
    wanted = set(places)
    return tuple(name for j, name in enumerate(columns) if j in wanted)


def misfits(result: Result, figures: Mapping[str, Any]) -> list[str]:
    """The names of the figures for which the result has other values."""
    names = [name for name, value in figures.items() if getattr(result, name) != value]
    if result.stop_reason == "stationary" and not result.converged:
        names.append("stop_reason")
    if result.format_version != result.since:
        names.append("format_version")
    return names
