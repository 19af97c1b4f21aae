"""The scikit-learn estimator."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from fedsparse.admission.covariates import set_apart
from fedsparse.arrays import Array
from fedsparse.data import covariate_columns, frames
from fedsparse.data.covariate_columns import Labels
from fedsparse.errors import InputError
from fedsparse.estimator.job import job_of
from fedsparse.estimator.messages import Warner, in_python
from fedsparse.extensions.code import Code, Function
from fedsparse.extensions.guard import SECONDS
from fedsparse.in_process import fit_arrays
from fedsparse.observer import Observer
from fedsparse.preparation import site_centring, standardise, steps
from fedsparse.protocol.catalogue import RECOMMENDED
from fedsparse.protocol.job import Job
from fedsparse.reference import ReferenceFile
from fedsparse.results import scoring
from fedsparse.stored import folders
from fedsparse.tables.base import Compact, Values, take
from fedsparse.tables.columns import numbered
from fedsparse.tables.table import Table

_CHECKS: dict[str, Any] = {
    "dtype": np.float64,
    "ensure_all_finite": "allow-nan",
    "accept_sparse": "csr",
}
_PERSON = "person"
_SITES_UNKNOWN = (
    "With centre='site', `fit` centred each of its `sites`, but these rows came without `sites` "
    "and are centred as one. If they are from several sites, their scores are wrong. Pass "
    "sites=labels, or a list with a table for each site. In a pipeline, call "
    "sklearn.set_config(enable_metadata_routing=True), and then pass sites=labels to fit, predict "
    "and score, or params={'sites': labels} to cross_val_score."
)


class FederatedSparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse, orthonormal principal components of tables held by several sites.

    The sites and the server run in this process, through the code that `fedsparse run` uses.
    SciPy's sparse matrices stay sparse. Only `epsilon` limits what is learned about a person.

    Parameters
    ----------
    n_components : int, default=None
        The number of components. If None, 3, or as many as the data's shape allows if that is
        fewer, or one for each entry of a sequence `n_nonzeros`.
    mu : float, default=None
        The weight of the penalty. 0 gives plain PCA. If `mu`, `sparsity` and `n_nonzeros` are all
        None, a weight is chosen that makes about half of the loadings zero.
    sparsity : float in [0, 1), default=None
        In place of `mu`, the share of zero loadings to aim for.
    n_nonzeros : int or sequence of int, default=None
        In place of a penalty, the most features in every component, or in each.
    penalty : {"l1", "l21"}, default="l1"
        Whether single loadings ("l1") or whole features ("l21") become zero.
    algorithm : {"nystrom", "gram", "private", "dssal1", "manpg-ada", "soc"} or callable, \
default="nystrom"
        How the components are found. With `epsilon`, the default stands for "private". Your own
        is a generator function, or "FILE.py:NAME": see docs/guides/researcher.md.
    count_transform : {"log1p", "log-cpm"}, default=None
        For counts, applied to each row before anything else, in `fit` and in `transform` alike.
        "log1p" gives ln(1 + x), and "log-cpm" first scales each row to a total of a million.
    missing : {"mean", "drop", "error"}, default="mean"
        What a missing value (NaN) does in `fit`: it takes the pooled mean, drops its row, or is an
        error. In `transform` it always takes the mean.
    centre : {"pooled", "site"}, default="pooled"
        Whose means are subtracted. With "site", each site is centred on its own, in `fit` and in
        `transform` alike, so that no component can tell the sites apart.
    adjust : sequence of str or int, default=None
        Columns of `X`, by label or position, whose effects are taken out of all others. Text and
        pandas' categoricals are categories. They are no features, so the attributes lack them, but
        `transform` needs them. With `epsilon`, each site is adjusted and centred by its own rows.
    max_missing : float in [0, 1], default=None
        Features with a larger share of missing values get zero loadings.
    min_frequency : float in [0, 0.5], default=None
        For genotypes from 0 to 2, variants with a rarer allele than this get zero loadings.
    top_variable : int, default=None
        Of the features that remain, only this many of the highest variance are used.
    scale : bool, default=True
        Whether to scale each feature to unit variance.
    secure_aggregation : bool, default=True
        Whether to mask the sites' messages, so that only their sum can be read. It has no effect
        with a single site.
    screen : bool, default=False
        Whether to give zero loadings to every feature in which one row stands far out.
    epsilon : float, default=None
        If given, the fit is (epsilon, delta)-differentially private for each row, or for each
        person if `fit` is given `person`.
    delta : float, default=1e-6
        The slack in that guarantee.
    bounds : pair, array-like or mapping, default=None
        With `epsilon`, each feature's range after any `count_transform`, from public knowledge:
        (low, high) for all features, an array of shape (n_features, 2), two arrays (lows, highs),
        or a mapping from a data frame's labels to pairs. If None, the ranges are found privately,
        for a part of `epsilon`. Ranges that were read from the data would leak.
    colluders : int, default=None
        With `epsilon`, how many sites may help the server without weakening the guarantee. If
        None, 1, or all the other sites without secure aggregation.
    tol : float, default=None
        The stationarity residual to reach. If None, 1e-6, or 1e-8 if `mu` is 0.
    max_rounds : int, default=10000
        The most exchanges between the server and the sites, the set-up included.
    random_state : int, RandomState instance or None, default=0
        Seeds the start. Keys, masks and noise never depend on it.
    options : mapping, default=None
        Further options of the job that have no parameter here, by their names in a job file, such
        as ``{"paper_rules": True}``.
    folder : path, default=None
        Where to keep the result and the ledgers, for `fedsparse.audit`. Those of an earlier fit
        move to the subfolder `earlier-N`. If None, nothing is written.
    code_seconds : float, default=30
        How long an `algorithm` of your own may take between two rounds.
    reference : {array-like, sparse matrix} of shape (n_public, n_features), default=None
        With `epsilon`, a public table to start from. Its rows are not protected. A data frame may
        lack some of the columns.

    Attributes
    ----------
    reference_share_ : ndarray of shape (n_components,) or None
        With a `reference`, how much of each component came from it and not from the sites.
    components_ : ndarray of shape (n_components, n_features)
        The loadings, one component a row. The rows are orthonormal, and zeros are exact.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The share of the variance that each score adds to those before it, so that correlated
        scores do not count twice.
    explained_variance_interval_ : ndarray of shape (n_components, 2), or None
        With "private", the ends between which each true share lies in about 95 fits of 100.
    captured_variance_ratio_ : ndarray of shape (n_components,)
        The share of all features' variance that each score predicts, beyond those before it.
    mean_ : ndarray of shape (n_features,)
        The pooled means, after any `count_transform`. 0 for a feature that was left out, and
        for all with ``centre="site"``.
    scale_ : ndarray of shape (n_features,)
        What each centred feature is divided by: its pooled standard deviation, or 1.
    adjustment_ : Adjustment or None
        With `adjust` and no `epsilon`, the regression's `terms`, their `means`, and `coefficients`
        of shape (n_terms, n_features).
    mu_ : float
        The weight of the penalty that was used.
    objective_ : float
        The penalised objective at `components_`. Lower is better.
    n_rounds_ : int
        How many exchanges the fit took.
    converged_ : bool
        Whether the residual reached `tol`. If not, `fit` warns.
    noise_components_ : ndarray of bool, of shape (n_components,)
        Which components "private" cannot tell from its noise. All False for other algorithms.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names. Defined only if `X` has names that are all strings.
    """

    # With scikit-learn's metadata routing, a pipeline hands these on without being asked to.
    __metadata_request__fit: ClassVar = {"sites": True, "person": True}
    __metadata_request__transform: ClassVar = {"sites": True}

    _labels: list[Any] | None = None
    # An estimator that an earlier release pickled lacks these.
    _fitted: tuple[Job, list[str]] | None = None
    _had_sites = False
    count_transform: str | None = None
    missing, centre = "mean", "pooled"
    adjust: Sequence[str | int] | None = None
    reference: Any = None
    max_missing: float | None = None
    min_frequency: float | None = None
    top_variable: int | None = None
    colluders: int | None = None
    options: Mapping[str, Any] | None = None
    code_seconds = SECONDS

    def __init__(
        self,
        n_components: int | None = None,
        *,
        mu: float | None = None,
        sparsity: float | None = None,
        n_nonzeros: int | Sequence[int] | None = None,
        penalty: str = "l1",
        algorithm: str | Function = RECOMMENDED,
        count_transform: str | None = None,
        missing: str = "mean",
        centre: str = "pooled",
        adjust: Sequence[str | int] | None = None,
        max_missing: float | None = None,
        min_frequency: float | None = None,
        top_variable: int | None = None,
        scale: bool = True,
        secure_aggregation: bool = True,
        screen: bool = False,
        epsilon: float | None = None,
        delta: float = 1e-6,
        bounds: Any = None,
        colluders: int | None = None,
        tol: float | None = None,
        max_rounds: int = 10_000,
        random_state: Any = 0,
        options: Mapping[str, Any] | None = None,
        folder: str | Path | None = None,
        code_seconds: float = SECONDS,
        reference: Any = None,
    ) -> None:
        self.n_components = n_components
        self.mu = mu
        self.sparsity = sparsity
        self.n_nonzeros = n_nonzeros
        self.penalty = penalty
        self.algorithm = algorithm
        self.count_transform = count_transform
        self.missing = missing
        self.centre = centre
        self.adjust = adjust
        self.max_missing = max_missing
        self.min_frequency = min_frequency
        self.top_variable = top_variable
        self.scale = scale
        self.secure_aggregation = secure_aggregation
        self.screen = screen
        self.epsilon = epsilon
        self.delta = delta
        self.bounds = bounds
        self.colluders = colluders
        self.reference = reference
        self.tol = tol
        self.max_rounds = max_rounds
        self.random_state = random_state
        self.options = options
        self.folder = folder
        self.code_seconds = code_seconds

    def fit(self, X: Any, y: Any = None, *, sites: Any = None, person: Any = None) -> Self:
        """Find the components of all the sites' rows together.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features), or a list of such
            One table, or one for each site. Data frames may have their columns in any order.
        y : None
            Ignored.
        sites : array-like of shape (n_samples,), default=None
            If `X` is one table, each row's site. If None, that table is a single site.
        person : array-like of shape (n_samples,), or a list with one for each table, default=None
            Whose each row is. Each site then averages a person's rows into one, after any
            `count_transform`. `transform` still scores each row.

        Returns
        -------
        self : FederatedSparsePCA
            The fitted estimator.
        """
        X, covariates = self._covariates_apart(X)
        tables = self._split(X, sites)
        if sites is not None:
            covariates = [
                covariate_columns.of_rows(covariates[0], r)
                for r in frames.rows_of_each(sites, sum(map(len, tables)))
            ]
        people = [] if person is None else frames.people(person, X, sites, tables)
        own = getattr(self, "feature_names_in_", None)
        # Names matter only in a kept ledger, and there they must differ by more than case.
        names = list(own) if self.folder and own is not None else numbered(tables[0].shape[1])
        try:
            public = self._reference_on(names)
            job = job_of(
                self, tables, names, _PERSON if people else None, tuple(covariates[0]), public
            )
            own_code = job.capabilities.users_own
            code = Code.of(self.algorithm, self.code_seconds) if own_code else None
            if self.folder:
                folders.set_aside(Path(self.folder), "earlier")
            folder = Path(self.folder) if self.folder else None
            fit = fit_arrays(
                job,
                tables,
                names=names,
                folder=folder,
                code=code,
                people=people,
                covariates=covariates,
                reference=public,
            )
        except InputError as error:
            # The cause, if there is one, has the traceback of the user's own code.
            raise ValueError(in_python(error, self)) from error.__cause__
        result, self._fitted = fit.result, (job, names)
        self._had_sites = sites is not None and len(tables) > 1
        category = UserWarning if result.converged else ConvergenceWarning
        for warning in fit.warnings():
            warnings.warn(in_python(warning, self), category, 2)
        self.components_: Array = fit.loadings.values.T
        self.explained_variance_ratio_ = np.array(result.explained_variance_ratio)
        intervals = result.explained_variance_interval
        self.explained_variance_interval_ = np.array(intervals) if intervals else None
        self.captured_variance_ratio_ = np.array(result.captured_variance_ratio)
        self.mean_, self.scale_ = np.array(result.means), np.array(result.scales)
        self.reference_share_ = np.array(result.reference_share) if public else None
        self.adjustment_ = result.adjustment
        self.mu_, self.objective_ = result.mu, result.objective
        self.n_rounds_, self.converged_ = result.rounds, result.converged
        self.noise_components_ = np.isin(range(1, job.components + 1), result.noise_components)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, sites: Any = None, person: Any = None) -> Any:
        """Fit, and score the same rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features), or a list of such
            As for `fit`.
        y : None
            Ignored.
        sites : array-like of shape (n_samples,), default=None
            As for `fit`.
        person : array-like of shape (n_samples,), or a list with one for each table, default=None
            As for `fit`.

        Returns
        -------
        scores : ndarray of shape (n_samples, n_components)
            As from `transform`.
        """
        self.fit(X, sites=sites, person=person)
        return self.transform(X, sites=sites)

    def transform(self, X: Any, *, sites: Any = None) -> Array:
        """Score rows: `(x - mean_) / scale_ @ components_.T`, after any `count_transform`.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features), or a list of such
            The rows. A missing value takes the mean, and after a private fit each value is first
            limited to its `bounds`, as in the fit. A row's scores depend on no other row,
            unless the fit had ``centre="site"``. Each table is then centred on its own means.
        sites : array-like of shape (n_samples,), default=None
            With ``centre="site"``, each row's site, if `X` is one table that holds several.
            If `fit` had `sites`, one table without them gives a warning.

        Returns
        -------
        scores : ndarray of shape (n_samples, n_components)
            For a list of tables, the scores of their rows in turn.
        """
        check_is_fitted(self)
        X, covariates = self._covariates_apart(X)
        if frames.is_list_of_tables(X):
            tables = [self._checked(frames.aligned(table, self._labels)) for table in X]
        else:
            # scikit-learn checks names that are text, and passes over all others.
            tables = [
                self._checked(
                    X if hasattr(self, "feature_names_in_") else frames.aligned(X, self._labels)
                )
            ]
        tables = [self._prepared(table) for table in tables]
        pairs = zip(tables, covariates, strict=True)
        if self._fitted and self._fitted[0].within_sites:
            if self._had_sites and sites is None and not frames.is_list_of_tables(X):
                warnings.warn(_SITES_UNKNOWN, UserWarning, 2)
            return np.vstack([self._scores_within_sites(*pair, sites) for pair in pairs])
        return np.vstack([self._scores(*pair) for pair in pairs])

    def _reference_on(self, names: list[str]) -> ReferenceFile | None:
        if (table := self.reference) is None:
            return None
        if self._labels and hasattr(table, "reindex"):
            table = table.reindex(columns=self._labels)
        values = frames.as_values(check_array(table, **_CHECKS))
        if values.shape[1] != len(names):
            raise ValueError("The reference needs X's columns. Use data frames if it lacks some.")
        return ReferenceFile(None, Table("reference", names, values))

    def _covariates_apart(self, X: Any) -> tuple[Any, list[Labels]]:
        tables = X if (listed := frames.is_list_of_tables(X)) else [X]
        if self.adjust is None:
            return X, [{} for _ in tables]
        parts = [
            covariate_columns.split(table, frames.labels_of(table), self.adjust) for table in tables
        ]
        return [rest for rest, _ in parts] if listed else parts[0][0], [own for _, own in parts]

    def _scores(self, table: Values, covariates: Labels) -> Array:
        if not self._fitted or not (
            self._fitted[0].privacy or self._fitted[0].within_sites or covariates
        ):
            return standardise.scores(table, self.mean_, self.scale_, self.components_.T)
        (job, names), used = self._fitted, np.flatnonzero(self.components_.any(axis=0))
        values = scoring.as_the_run_took(take(table, used), [names[j] for j in used], job)
        if covariates:
            try:
                own = set_apart(Table("X", names, table, labels=covariates), job)
                values = scoring.adjusted(values, own, job, self.adjustment_, used, Warner(self))
            except InputError as error:
                raise ValueError(in_python(error, self)) from None
        means = site_centring.own_means(values) if job.within_sites else self.mean_[used]
        return standardise.scores(values, means, self.scale_[used], self.components_.T[used])

    def _scores_within_sites(self, table: Values, covariates: Labels, sites: Any) -> Array:
        if sites is None and len(table) < site_centring.FEWEST_ROWS:
            raise ValueError(
                f"With centre='site' a table is centred on its own means, and {len(table)} row(s) "
                "are too few for that. Score them together with the other rows of their site."
            )
        scores = np.empty((len(table), len(self.components_)))
        for rows in frames.rows_of_each([""] * len(table) if sites is None else sites, len(table)):
            own = table.keep(rows) if isinstance(table, Compact) else table[rows]
            scores[rows] = self._scores(own, covariate_columns.of_rows(covariates, rows))
        return scores

    def inverse_transform(self, X: Any) -> Array:
        """The rows within the components' span that have these scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            Scores.

        Returns
        -------
        rows : ndarray of shape (n_samples, n_features)
            The scaling and centring are undone. A `count_transform` is not.
        """
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_ * self.scale_ + self.mean_)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _prepared(self, values: Values) -> Values:
        """As each site prepared its own rows."""
        if self._fitted is None:
            return values
        job, names = self._fitted
        if steps.on_prepared_tables(job) == job:
            return values
        try:
            offer = steps.repeat(Table("X", names, values), names, job, (), Observer())
            return offer.every_row(names)
        except InputError as error:
            raise ValueError(in_python(error, self)) from None

    def _checked(self, table: Any) -> Values:
        return frames.as_values(validate_data(self, table, reset=False, **_CHECKS))

    def _split(self, X: Any, sites: Any) -> list[Values]:
        listed = frames.is_list_of_tables(X)
        self._labels = next(filter(None, map(frames.labels_of, X if listed else [X])), None)
        if listed:
            if sites is not None:
                raise ValueError("Give either a list of tables or `sites`, not both.")
            first = frames.as_values(validate_data(self, X[0], **_CHECKS))
            return [first, *(self._checked(frames.aligned(table, self._labels)) for table in X[1:])]
        table = validate_data(self, X, ensure_min_samples=2, **_CHECKS)
        if sites is None:
            return [frames.as_values(table)]
        return [
            frames.as_values(table[rows]) for rows in frames.rows_of_each(sites, table.shape[0])
        ]
