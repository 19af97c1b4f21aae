"""The algorithms by name."""

from fedsparse.algorithms.base import Algorithm
from fedsparse.algorithms.dssal1 import DSSAL1
from fedsparse.algorithms.gram import GRAM
from fedsparse.algorithms.manpg import MANPG_ADA
from fedsparse.algorithms.nystrom import NYSTROM
from fedsparse.algorithms.soc import SOC

SERVER_ALGORITHMS: dict[str, Algorithm] = {
    "dssal1": DSSAL1,
    "manpg-ada": MANPG_ADA,
    "soc": SOC,
    "nystrom": NYSTROM,
    "gram": GRAM,
}
ALGORITHM_NAMES = tuple(SERVER_ALGORITHMS)
