"""What a run finds, as stored in result.json."""

from typing import Literal, Self

from fedsparse.protocol.adjustment import Adjustment
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import FormatVersion, Hex32, Schema, added

StopReason = Literal["stationary", "max-rounds", "stalled", "diverged"]
DROPPED_FEATURES = ("screened_features", "filtered_features", "unmeasured_features")
"""The keys that list what was left out, although it may vary."""


class Result(Schema):
    format_version: FormatVersion = 1
    """It covers loadings.csv too."""
    algorithm: str
    """What was run."""
    converged: bool
    """Whether the residual reached --tol."""
    stop_reason: StopReason
    """`stationary`, `max-rounds`, `stalled` or `diverged`."""
    rounds: int
    """Every exchange, the set-up included."""
    objective: float
    """At the loadings written."""
    residual: float
    """How far they are from a stationary point."""
    mu: float
    """The penalty's weight, or 0 with --nonzeros."""
    sparsity: float
    """The share of zeros in loadings.csv, constant columns included."""
    n_samples: int
    """The rows at all sites. In a private run it has noise, like every figure about the rows."""
    features: tuple[str, ...]
    """The columns, in the order of loadings.csv."""
    constant_features: tuple[str, ...]
    """Those that do not vary. They have zero loadings, as do the next three kinds."""
    screened_features: tuple[str, ...] = added((), since=2)
    """Those that --screen left out. They have the mean 0."""
    filtered_features: tuple[str, ...] = added((), since=3)
    """Those that a filter left out."""
    unmeasured_features: tuple[str, ...] = added((), since=3)
    """Those that a private run did not look at. They have the mean 0 and the scale 1."""
    unlocated_features: tuple[str, ...] = added((), since=3)
    """Those among them whose range it could not find."""
    explained_variance_ratio: tuple[float, ...]
    """The variance that each score adds to the earlier ones', over that of all columns."""
    explained_variance_interval: tuple[tuple[float, float], ...] = added((), since=4)
    """After `private`, a 95% interval for each of those shares."""
    captured_variance_ratio: tuple[float, ...] = added((), since=3)
    """The share of all columns' variance that each score predicts, beyond the earlier ones."""
    plain_pca_variance_ratio: float = added(0.0, since=3)
    """That share for as many components of plain PCA, by the server's model. It is at most the
    truth, and can be well below it after --start, or with any algorithm but nystrom and gram."""
    noise_components: tuple[int, ...] = added((), since=2)
    """After `private`, the components that cannot be told from noise, numbered from 1."""
    bytes_sent: int
    """By all sites together."""
    bytes_received: int
    """Likewise."""
    seconds: float
    """From when all sites had joined."""
    means: tuple[float, ...]
    """Scores are `(x - means) / scales @ loadings`."""
    scales: tuple[float, ...]
    """The pooled standard deviations, or 1."""
    mean_errors: tuple[float, ...] = added((), since=4)
    """After `private`, the standard errors of `means`, unless it narrowed or was within sites."""
    scale_errors: tuple[float, ...] = added((), since=4)
    """The same for `scales`."""
    adjustment: Adjustment | None = added(None, since=4)
    """After an exact --adjust: the regression's `terms`, their `means`, the `coefficients`,
    and the places of `explained` columns. `means` and `scales` are then of the adjusted values."""
    reference_share: tuple[float, ...] = added((), since=4)
    """With --reference, the part of each component's variance that the reference predicted."""
    refit_of: Hex32 | None = added(None, since=4)
    """In a refit, the fingerprint of the run's ledger. Rounds, seconds and bytes are that run's."""
    job: Job
    """All the options."""

    def for_the_second_release(self) -> Self:
        """Without the figures that a peer of release 0.2 would refuse."""
        plain = {"captured_variance_ratio": (), "plain_pca_variance_ratio": 0.0}
        result = self.model_copy(update=plain)
        return result.model_copy(update={"format_version": result.since})

    @property
    def dropped_features(self) -> tuple[str, ...]:
        """Those that were left out, although they may vary."""
        return tuple(name for key in DROPPED_FEATURES for name in getattr(self, key))

    @property
    def n_features_used(self) -> int:
        return len(self.features) - len(self.constant_features) - len(self.dropped_features)
