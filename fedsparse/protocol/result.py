"""What a run finds, as stored in result.json."""

from typing import Literal

from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import Schema, added

StopReason = Literal["stationary", "max-rounds", "stalled", "diverged"]
DROPPED_FEATURES = ("screened_features", "unmeasured_features")
"""The keys that list what was left out, although it may vary."""
NEWEST = 3


def version_of(job: Job, *, unmeasured: bool) -> Literal[1, 2, 3]:
    """The first format that can hold the result, so that earlier releases read what they can."""
    return 3 if unmeasured else job.format_version


class Result(Schema):
    format_version: Literal[1, 2, 3] = 1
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
    screened_features: tuple[str, ...] = added(())
    unmeasured_features: tuple[str, ...] = added(())
    unlocated_features: tuple[str, ...] = added(())
    explained_variance_ratio: tuple[float, ...]
    noise_components: tuple[int, ...] = added(())
    bytes_sent: int
    bytes_received: int
    seconds: float
    means: tuple[float, ...]
    scales: tuple[float, ...]
    job: Job

    @property
    def dropped_features(self) -> tuple[str, ...]:
        """Those that were left out, although they may vary."""
        return tuple(name for key in DROPPED_FEATURES for name in getattr(self, key))

    @property
    def n_features_used(self) -> int:
        return len(self.features) - len(self.constant_features) - len(self.dropped_features)
