"""Federated sparse PCA that records what left each site and what can be rebuilt from it."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedsparse.estimator import FederatedSparsePCA

__version__ = "0.2.0"
__all__ = ["FederatedSparsePCA", "__version__"]

# Flower reads these when it is imported. Nothing may contact an address the user did not give.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
os.environ["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] = "1"
# gRPC's own log lines would bury the one-sentence errors given for the same faults.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def __getattr__(name: str) -> object:
    # Imported late, so that the commands need not load scikit-learn.
    if name == "FederatedSparsePCA":
        from fedsparse.estimator import FederatedSparsePCA

        return FederatedSparsePCA
    raise AttributeError(f"module 'fedsparse' has no attribute {name!r}")
