"""The scikit-learn estimator."""

import numbers
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ValidationError
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from fedsparse.algorithms.registry import PRIVATE, SERVER_ALGORITHMS
from fedsparse.arrays import Array
from fedsparse.data import standardise
from fedsparse.data.bounds import bounds_from
from fedsparse.data.layout import numbered
from fedsparse.errors import InputError
from fedsparse.federation import fit_arrays
from fedsparse.protocol.job import Job, Privacy, Releases
from fedsparse.protocol.schema import explain
from fedsparse.runs import folders
from fedsparse.tables.base import Values
from fedsparse.tables.sparse import Sparse
from fedsparse.text import listing

_CHECKS: dict[str, Any] = {
    "dtype": np.float64,
    "ensure_all_finite": "allow-nan",
    "accept_sparse": "csr",
}


class FederatedSparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse, orthonormal principal components of tables held by several sites.

    The sites and the server run in this process, through the code that `fedsparse run` uses.
    A missing value (NaN) takes the pooled mean. SciPy's sparse matrices stay sparse.

    Parameters
    ----------
    n_components : int, optional
        By default 3, or as many as the data's shape allows if that is fewer.
    mu, sparsity : float, optional
        The penalty's weight, or the share of zero loadings to aim for. By default about half.
    n_nonzeros : int or sequence of int, optional
        In place of those, the most features in every component, or in each.
    penalty : {"l1", "l21"}
        Whether single loadings or whole features become zero.
    algorithm : {"nystrom", "gram", "private", "dssal1", "manpg-ada", "soc"}
    scale : bool
        Scale each feature to unit variance.
    secure_aggregation : bool
        Mask the sites' messages, if there are two or more sites.
    screen : bool
        Give zero loadings to every feature in which one row stands far out.
    epsilon, delta : float, optional
        Differential privacy for each row, by the algorithm "private" unless "gram" is given.
    bounds : pair, array or mapping, optional
        With `epsilon`, the public ranges: (low, high) for all features, a pair for each, two
        arrays (lows, highs), or a mapping from a data frame's labels to pairs.
    tol : float, optional
        The stationarity residual to reach.
    max_rounds : int
    random_state : int, RandomState or None
        Seeds the start.
    folder : path, optional
        Keep the result and the ledgers here, for `fedsparse audit`. An earlier fit's move to
        the subfolder `earlier-N`.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
    explained_variance_ratio_ : array of shape (n_components,)
        Adjusted for correlated scores.
    mean_, scale_ : arrays of shape (n_features,)
    mu_, objective_ : float
    n_rounds_ : int
    converged_ : bool
    noise_components_ : array of bool, of shape (n_components,)
        Which components "private" cannot tell from its noise.
    """

    _labels: list[Any] | None = None

    def __init__(
        self,
        n_components: int | None = None,
        *,
        mu: float | None = None,
        sparsity: float | None = None,
        n_nonzeros: int | Sequence[int] | None = None,
        penalty: str = "l1",
        algorithm: str = "nystrom",
        scale: bool = True,
        secure_aggregation: bool = True,
        screen: bool = False,
        epsilon: float | None = None,
        delta: float = 1e-6,
        bounds: Any = None,
        tol: float | None = None,
        max_rounds: int = 10_000,
        random_state: Any = 0,
        folder: str | Path | None = None,
    ) -> None:
        self.n_components = n_components
        self.mu = mu
        self.sparsity = sparsity
        self.n_nonzeros = n_nonzeros
        self.penalty = penalty
        self.algorithm = algorithm
        self.scale = scale
        self.secure_aggregation = secure_aggregation
        self.screen = screen
        self.epsilon = epsilon
        self.delta = delta
        self.bounds = bounds
        self.tol = tol
        self.max_rounds = max_rounds
        self.random_state = random_state
        self.folder = folder

    def fit(self, X: Any, y: Any = None, *, sites: Any = None) -> Self:
        """X is one table (samples x features) with a label in `sites` for each row, or a list of
        tables, one for each site. One table with no labels is a single site."""
        tables = self._split(X, sites)
        own = getattr(self, "feature_names_in_", None)
        # Names matter only in a kept ledger, and there they must differ by more than case.
        names = list(own) if self.folder and own is not None else numbered(tables[0].shape[1])
        try:
            job = self._job(tables, names)
            if self.folder:
                folders.set_aside(Path(self.folder), "earlier")
            folder = Path(self.folder) if self.folder else None
            fit = fit_arrays(job, tables, names=names, folder=folder)
        except InputError as error:
            raise ValueError(str(error)) from None
        result = fit.result
        for warning in fit.warnings():
            warnings.warn(warning, UserWarning if result.converged else ConvergenceWarning, 2)
        self.components_: Array = fit.loadings.values.T
        self.explained_variance_ratio_ = np.array(result.explained_variance_ratio)
        self.mean_, self.scale_ = np.array(result.means), np.array(result.scales)
        self.mu_, self.objective_ = result.mu, result.objective
        self.n_rounds_, self.converged_ = result.rounds, result.converged
        self.noise_components_ = np.isin(range(1, job.components + 1), result.noise_components)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, sites: Any = None) -> Any:
        """For a list of tables, the scores of their rows in turn."""
        self.fit(X, sites=sites)
        return self.transform(X)

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        if _is_list_of_tables(X):
            tables = [self._checked(self._aligned(table)) for table in X]
        else:
            # scikit-learn checks names that are text, and passes over all others.
            tables = [self._checked(X if hasattr(self, "feature_names_in_") else self._aligned(X))]
        rule = self.mean_, self.scale_, self.components_.T
        return np.vstack([standardise.scores(table, *rule) for table in tables])

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_ * self.scale_ + self.mean_)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _checked(self, table: Any) -> Values:
        return _kept(validate_data(self, table, reset=False, **_CHECKS))

    def _aligned(self, table: Any) -> Any:
        """Sites' data frames may have their columns in different orders."""
        own, known = _labels(table), self._labels
        if own is None or known is None or own == known:
            return table
        if len(set(own)) == len(own) == len(known) and set(own) == set(known):
            return table.select(known) if hasattr(table, "column_names") else table[known]
        raise ValueError(
            f"A table has the columns {listing(map(str, own))}, where {listing(map(str, known))} "
            "are expected. Give all tables the same labels, each once."
        )

    def _split(self, X: Any, sites: Any) -> list[Values]:
        listed = _is_list_of_tables(X)
        self._labels = next(filter(None, map(_labels, X if listed else [X])), None)
        if listed:
            if sites is not None:
                raise ValueError("Give either a list of tables or `sites`, not both.")
            first = _kept(validate_data(self, X[0], **_CHECKS))
            return [first, *(self._checked(self._aligned(table)) for table in X[1:])]
        table = validate_data(self, X, ensure_min_samples=2, **_CHECKS)
        if sites is None:
            return [_kept(table)]
        if np.shape(sites) != table.shape[:1]:
            raise ValueError(f"`sites` needs one label for each of the {table.shape[0]} rows.")
        labels = np.unique(np.asarray(sites, str), return_inverse=True)[1]
        return [_kept(table[labels == label]) for label in range(labels.max() + 1)]

    def _job(self, tables: Sequence[Values], names: Sequence[str]) -> Job:
        if self.algorithm not in (known := (*SERVER_ALGORITHMS, PRIVATE)):
            raise ValueError(f"algorithm must be one of {', '.join(known)}.")
        private = self.epsilon is not None
        algorithm = PRIVATE if private and self.algorithm == "nystrom" else self.algorithm
        secure = self.secure_aggregation and len(tables) > 1
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        most = min(3, len(names), 3 if private else max(sum(map(len, tables)) - 1, 1))
        counts = () if self.n_nonzeros is None else np.atleast_1d(self.n_nonzeros).tolist()
        most = len(counts) if len(counts) > 1 else most
        same = ("mu", "sparsity", "penalty", "scale", "screen", "tol", "max_rounds")
        try:
            return Job(
                sites=tuple(f"site{number}" for number in range(1, len(tables) + 1)),
                components=most if self.n_components is None else self.n_components,
                algorithm=algorithm,
                secure_aggregation=secure,
                privacy=self._privacy(algorithm, names, 1 if secure else len(tables) - 1),
                seed=int(seed),
                nonzeros=tuple(counts),
                **{name: getattr(self, name) for name in same},
            )
        except ValidationError as error:
            raise ValueError(explain(error)) from None

    def _privacy(self, algorithm: str, names: Sequence[str], colluders: int) -> Privacy | None:
        if self.epsilon is None and self.bounds is None:
            return None
        if self.epsilon is None or self.bounds is None:
            raise ValueError(
                "epsilon and bounds go together. Take the bounds from public knowledge: any that "
                "were read from the data would leak."
            )
        return Privacy(
            epsilon=self.epsilon,
            delta=self.delta,
            colluders=colluders,
            bounds=bounds_from(self.bounds, names, self._labels),
            releases=Releases() if algorithm == PRIVATE else None,
        )


def _kept(table: Any) -> Values:
    return Sparse(table) if issparse(table) else np.asarray(table)


def _is_list_of_tables(X: Any) -> bool:
    return isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2


def _labels(table: Any) -> list[Any] | None:
    """A data frame's column labels, of whatever type."""
    labels = getattr(table, "column_names", None) if hasattr(table, "schema") else None
    labels = getattr(table, "columns", None) if labels is None else labels
    return None if labels is None else list(labels)
