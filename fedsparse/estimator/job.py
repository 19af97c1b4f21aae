"""From the estimator's parameters to a job."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from pydantic import ValidationError
from sklearn.utils.validation import check_random_state

from fedsparse.data.bounds import bounds_from
from fedsparse.estimator.messages import in_python
from fedsparse.extensions.algorithm import with_fixed_mu
from fedsparse.extensions.code import names_code
from fedsparse.protocol.catalogue import CUSTOM, PRIVATE, RECOMMENDED, capabilities, names_of
from fedsparse.protocol.guarantee import Privacy, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import explain
from fedsparse.reference import ReferenceFile
from fedsparse.tables.base import Values
from fedsparse.tables.columns import keys
from fedsparse.text import listing

if TYPE_CHECKING:
    from fedsparse.estimator import FederatedSparsePCA

_USUAL_COMPONENTS = 3
# The caller picks the columns, and all sites are in this process.
_NOT_FOR_ARRAYS = {"dictionary", "columns", "exclude", "common_columns", "peers"}


def job_of(
    model: "FederatedSparsePCA",
    tables: Sequence[Values],
    names: Sequence[str],
    person: str | None,
    adjust: Sequence[str] = (),
    public: ReferenceFile | None = None,
) -> Job:
    if person and person in keys(names):
        raise ValueError(f"X has a column {person!r}. Drop it, as it is no feature.")
    algorithm = _algorithm_name(model)
    secure = model.secure_aggregation and len(tables) > 1
    seed = model.random_state
    if not isinstance(seed, numbers.Integral):
        seed = check_random_state(seed).randint(2**31)
    counts = () if model.n_nonzeros is None else np.atleast_1d(model.n_nonzeros).tolist()
    same = ("mu", "sparsity", "penalty", "missing", "scale", "screen", "tol", "max_rounds")
    try:
        prepared = ("centre", "max_missing", "min_frequency", "top_variable")
        fields = {name: getattr(model, name) for name in (*same, *prepared)} | {
            "sites": tuple(f"site{number}" for number in range(1, len(tables) + 1)),
            "components": _count_components(model, tables, counts),
            "algorithm": algorithm,
            "transform": model.count_transform,
            "person": person,
            "adjust": adjust,
            "reference": public and public.named_by_values(),
            "secure_aggregation": secure,
            "privacy": _privacy(model, algorithm, names, 1 if secure else len(tables) - 1),
            "seed": int(seed),
            "nonzeros": tuple(counts),
        }
        further = dict(model.options or {})
        if taken := sorted(further.keys() & {*fields, *_NOT_FOR_ARRAYS}):
            raise ValueError(
                f"options cannot set {listing(taken)}. Use the parameter for it, or pass only "
                "the columns that you want."
            )
        if capabilities(algorithm).users_own:
            fields = with_fixed_mu(fields)
        return Job.model_validate(fields | further)
    except ValidationError as error:
        raise ValueError(in_python(explain(error), model)) from None


def _algorithm_name(model: "FederatedSparsePCA") -> str:
    if callable(model.algorithm) or names_code(model.algorithm):
        return CUSTOM
    if model.algorithm not in (known := names_of(gossips=False, users_own=False)):
        raise ValueError(f"algorithm must be one of {', '.join(known)}, or a function.")
    private = model.epsilon is not None
    return PRIVATE if private and model.algorithm == RECOMMENDED else model.algorithm


def _count_components(
    model: "FederatedSparsePCA", tables: Sequence[Values], nonzeros: Sequence[int]
) -> int:
    if model.n_components is not None:
        return model.n_components
    if len(nonzeros) > 1:
        return len(nonzeros)
    most = min(_USUAL_COMPONENTS, tables[0].shape[1])
    # With epsilon the number of rows is private, so it must not shape the job.
    if model.epsilon is not None:
        return most
    return min(most, max(sum(map(len, tables)) - 1, 1))


def _privacy(
    model: "FederatedSparsePCA", algorithm: str, names: Sequence[str], usual_colluders: int
) -> Privacy | None:
    if model.epsilon is None and model.bounds is None:
        return None
    if model.epsilon is None:
        raise ValueError("bounds has no effect without epsilon. Give both, or neither.")
    return Privacy(
        epsilon=model.epsilon,
        delta=model.delta,
        colluders=usual_colluders if model.colluders is None else model.colluders,
        bounds=() if model.bounds is None else bounds_from(model.bounds, names, model._labels),
        releases=ReleasePlan() if capabilities(algorithm).noise == "schedule" else None,
    )
