"""Roughly how many bytes a job moves, before it is run."""

from collections.abc import Sequence

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.privacy.fixed_point import ExactRing, GenotypeRing
from fedsparse.privacy.outlook import Outlook
from fedsparse.protocol.job import Job
from fedsparse.protocol.solving import widest_block
from fedsparse.text import size

# After the set-up, as in docs/benchmarks.md.
_USUAL_ROUNDS = {"nystrom": 12, "dssal1": 500, "manpg-ada": 2000, "soc": 10_000}
_PEER_ROUNDS = 2000
# A message's header, and a ledger's line for it.
_FRAMING = 500


def estimate(job: Job, names: Sequence[str], *, genotypes: bool) -> str:
    sent, received, rounds = bytes_of_a_site(job, names, genotypes=genotypes)
    ledger = sent + received
    server = f", and the server's {size(received + len(job.sites) * sent)}" * (not job.peers)
    server += ". A peer that relays for others needs several times that" * job.relayed
    return (
        f"In about {rounds} rounds with {len(job.sites)} sites, this site would send about "
        f"{size(sent)} and receive {size(received)}. Its ledger would take {size(ledger)}{server}."
    )


def bytes_of_a_site(job: Job, names: Sequence[str], *, genotypes: bool) -> tuple[int, int, int]:
    """Sent and received, and the rounds that this assumes."""
    n, p = len(names), job.components
    header = sum(len(name) + 3 for name in names) + 1000
    sent, received = header + 4 * n * genotypes, header + 1000 * len(job.sites) + 8 * n * (p + 2)
    if job.privacy and (plan := job.privacy.releases):
        sums, products = len(plan.sums), len(plan.products)
        sent, received = sent + sums * 8 * n, received + (sums + 1) * 16 * n
        if Outlook.of(job, 1, n).square:
            return sent + 4 * (n + 1) * (n + 2), received, sums + 4
        return sent + products * 8 * n * p, received + products * 8 * n * (p + 2), job.round_limit
    if job.privacy:
        return sent + 4 * (n + 1) * (n + 2), received, 3
    exact = 8 * (GenotypeRing if genotypes else ExactRing).WORDS if job.secure_aggregation else 8
    screened = 8 * (ExactRing.WORDS if job.secure_aggregation else 1) * job.screen
    sent, received = sent + n * (4 * exact + screened), received + 24 * n * (1 + job.screen)
    fixed = 5 + job.screen
    if job.algorithm == "gram":
        return sent + 4 * n * (n + 1), received, fixed + 1
    rounds = min(_USUAL_ROUNDS.get(job.algorithm, _PEER_ROUNDS), job.round_limit - fixed)
    width = widest_block(n, p) if job.algorithm == "nystrom" else p
    if job.algorithm == "nystrom":
        rounds = min(rounds, -(-n // width))
    each = 8 * n * width + _FRAMING
    if job.peers and job.gossips:
        # An iterate and a tracker, to and from each neighbour.
        each *= 2 * max(map(len, Graph(len(job.sites), job.peers.edges).neighbours))
    return sent + rounds * each, received + rounds * each, fixed + rounds
