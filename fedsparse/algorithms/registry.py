"""The code of the algorithms that `protocol/catalogue.py` lists."""

from importlib import import_module
from typing import Any

from fedsparse.algorithms.base import Halves
from fedsparse.algorithms.peers.methods import Method
from fedsparse.errors import InputError
from fedsparse.protocol.catalogue import ALGORITHMS, capabilities, names_of


def _load(*, gossips: bool) -> dict[str, Any]:
    found = {}
    for name, algorithm in ALGORITHMS.items():
        if algorithm.code and algorithm.gossips == gossips:
            module, attribute = algorithm.code.split(":")
            found[name] = getattr(import_module(f"{__package__}.{module}"), attribute)
    return found


SERVER_ALGORITHMS: dict[str, Halves] = _load(gossips=False)
PEER_METHODS: dict[str, type[Method]] = _load(gossips=True)


def require_penalty_taken(algorithm: str, *, penalised: bool) -> None:
    if penalised and not capabilities(algorithm).takes_penalty:
        others = " or ".join(names_of(gossips=True, takes_penalty=True))
        raise InputError(
            f"{algorithm} does plain PCA and takes no penalty. Drop --mu and --sparsity, or use "
            f"{others}."
        )
