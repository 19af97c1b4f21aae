"""What a run finds, as stored in result.json."""

from typing import Literal

from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import Schema, added

StopReason = Literal["stationary", "max-rounds", "stalled", "diverged"]


class Result(Schema):
    format_version: Literal[1, 2] = 1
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
    explained_variance_ratio: tuple[float, ...]
    noise_components: tuple[int, ...] = added(())
    bytes_sent: int
    bytes_received: int
    seconds: float
    means: tuple[float, ...]
    scales: tuple[float, ...]
    job: Job
