"""Every algorithm, and what it can do. Other code asks this table, and never tests a name."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal


@dataclass(frozen=True)
class Algorithm:
    """What all parties must know of an algorithm. The defaults promise the least."""

    name: str
    code: str | None
    """Where it is in `fedsparse.algorithms`, as module:name."""
    gossips: bool = False
    """Peers show their neighbours their own numbers, and there is no server."""
    relayed: bool = False
    """Peers can pass its masked sums along a tree, and check them, in place of a server."""
    sums_over_rows: bool = False
    """Its sums are the same however the rows are divided, so they single out no site."""
    sends_matrix: bool = False
    """Each site sends its whole matrix, once."""
    keeps_basis: bool = False
    """It asks about the widest blocks allowed, and never twice about one direction."""
    warms_up_by_powers: bool = False
    """Each warm-up request is the orthonormal factor of the last sum, which sites can exploit."""
    users_own: bool = False
    """Whoever starts the server brings the server's half."""
    takes_penalty: bool = True
    takes_nonzeros: bool = False
    converges: bool = True
    """If not, it only nears a solution."""
    noise: Literal["none", "one release", "schedule"] = "none"
    """How it takes --epsilon. One with a schedule cannot run without."""
    usual_rounds: int = 2000
    """After the set-up, as `benchmarks/rounds.py` measures them."""
    study_rounds: int | None = None
    """A study's default limit. Each round lets a dishonest server ask for more."""
    since: int = field(kw_only=True)
    """The first release that has it, by the number after the point."""


_with_server = partial(Algorithm, sums_over_rows=True, since=1)
_protected = partial(_with_server, relayed=True, takes_nonzeros=True)
_gossiping = partial(Algorithm, gossips=True, takes_penalty=False, since=1)

# fmt: off
_ALL = (
    _with_server("dssal1", "dssal1:HALVES", sums_over_rows=False, usual_rounds=500),
    _with_server("manpg-ada", "manpg:HALVES", warms_up_by_powers=True),
    _with_server("soc", "soc:HALVES", warms_up_by_powers=True, usual_rounds=10_000),
    _protected("nystrom", "nystrom:HALVES", keeps_basis=True, usual_rounds=12, study_rounds=40),
    _protected("gram", "gram:HALVES", sends_matrix=True, noise="one release", usual_rounds=1,
               study_rounds=7),
    # Its sums are no products of the matrix, so it has no halves: see planning/strategy.py.
    _protected("private", None, noise="schedule", usual_rounds=30, study_rounds=50,
               since=2),
    _gossiping("dr-proxgt", "peers.methods:DrProxGt", takes_penalty=True),
    _gossiping("drsm", "peers.methods:Drsm", takes_penalty=True, converges=False),
    _gossiping("rextra", "peers.methods:Rextra"),
    _gossiping("drgta", "peers.methods:Drgta"),
    _gossiping("drsgd", "peers.methods:Drsgd", converges=False),
    _gossiping("drdgd", "peers.methods:Drdgd", converges=False),
    _gossiping("dprgt", "peers.methods:Dprgt"),
    _gossiping("dprgd", "peers.methods:Dprgd", converges=False),
    _gossiping("thanos", "peers.methods:Thanos", takes_penalty=True, converges=False,
               since=2),
    _gossiping("dsa", "peers.methods:Dsa", converges=False, since=2),
    # All that is known of it is that sites send plain products, which are sums over their rows.
    _with_server("custom", "custom:HALVES", users_own=True, converges=False, usual_rounds=100,
                 since=4),
)
# fmt: on

ALGORITHMS = {algorithm.name: algorithm for algorithm in _ALL}
DEFAULT, RECOMMENDED, PRIVATE = "dssal1", "nystrom", "private"
"""The defaults: of a job, of a study or --nonzeros, and of --epsilon."""
CUSTOM = "custom"
"""What a job calls any algorithm of the user's own. No job names that algorithm's code."""
BUILT_IN = tuple(each.name for each in _ALL if not each.users_own)


def capabilities(name: object) -> Algorithm:
    """A name that is not known can do nothing special. Whoever would run it refuses."""
    return ALGORITHMS.get(str(name)) or Algorithm(str(name), None, since=1)


def names_of(**wanted: object) -> list[str]:
    """The algorithms whose capabilities have these values."""
    return [each.name for each in _ALL if wanted.items() <= vars(each).items()]
