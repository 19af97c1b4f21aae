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
    algorithm: str
    converged: bool
    stop_reason: StopReason
    rounds: int
    objective: float
    residual: float
    mu: float
    sparsity: float
    n_samples: int
    features: tuple[str, ...]
    constant_features: tuple[str, ...]
    screened_features: tuple[str, ...] = added((), since=2)
    filtered_features: tuple[str, ...] = added((), since=3)
    unmeasured_features: tuple[str, ...] = added((), since=3)
    unlocated_features: tuple[str, ...] = added((), since=3)
    explained_variance_ratio: tuple[float, ...]
    explained_variance_interval: tuple[tuple[float, float], ...] = added((), since=4)
    captured_variance_ratio: tuple[float, ...] = added((), since=3)
    plain_pca_variance_ratio: float = added(0.0, since=3)
    noise_components: tuple[int, ...] = added((), since=2)
    bytes_sent: int
    bytes_received: int
    seconds: float
    means: tuple[float, ...]
    scales: tuple[float, ...]
    mean_errors: tuple[float, ...] = added((), since=4)
    scale_errors: tuple[float, ...] = added((), since=4)
    adjustment: Adjustment | None = added(None, since=4)
    reference_share: tuple[float, ...] = added((), since=4)
    refit_of: Hex32 | None = added(None, since=4)
    job: Job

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
