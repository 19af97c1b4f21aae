"""The algorithms by name."""

from fedsparse.algorithms.base import Algorithm
from fedsparse.algorithms.dssal1 import DSSAL1
from fedsparse.algorithms.gram import GRAM
from fedsparse.algorithms.manpg import MANPG_ADA
from fedsparse.algorithms.nystrom import NYSTROM
from fedsparse.algorithms.peers import methods
from fedsparse.algorithms.soc import SOC
from fedsparse.errors import InputError

SERVER_ALGORITHMS: dict[str, Algorithm] = {
    "dssal1": DSSAL1,
    "manpg-ada": MANPG_ADA,
    "soc": SOC,
    "nystrom": NYSTROM,
    "gram": GRAM,
}
PEER_METHODS: dict[str, type[methods.Method]] = {
    "dr-proxgt": methods.DrProxGt,
    "drsm": methods.Drsm,
    "rextra": methods.Rextra,
    "drgta": methods.Drgta,
    "drsgd": methods.Drsgd,
    "drdgd": methods.Drdgd,
    "dprgt": methods.Dprgt,
    "dprgd": methods.Dprgd,
    "thanos": methods.Thanos,
    "dsa": methods.Dsa,
}
# Its sums are no products of C, so it has no halves of the usual kind: see privacy/estimation.py.
PRIVATE = "private"
ALGORITHM_NAMES = (*SERVER_ALGORITHMS, PRIVATE, *PEER_METHODS)


def takes_penalty(algorithm: str) -> bool:
    return algorithm not in PEER_METHODS or PEER_METHODS[algorithm].takes_penalty


def require_penalty_taken(algorithm: str, *, penalised: bool) -> None:
    if penalised and not takes_penalty(algorithm):
        others = " or ".join(filter(takes_penalty, PEER_METHODS))
        raise InputError(
            f"{algorithm} does plain PCA and takes no penalty. Drop --mu and --sparsity, or use "
            f"{others}."
        )
