"""Roughly how many bytes a job moves, before it is run."""

import math
from collections.abc import Sequence

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.planning.outlook import Outlook
from fedsparse.preparation import steps
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Message
from fedsparse.protocol.session import Standardise
from fedsparse.protocol.solving import widest_block
from fedsparse.resources.needs import set_up_words, values_per_column
from fedsparse.text import size

# A message's header, and a ledger's line for it.
_HEADER, _LEDGER_LINE = 100, 650
# A private run ends by measuring its own result, in about so many releases. Some cover all columns.
_MEASURING_RELEASES, _OF_THOSE_OVER_COLUMNS = 10, 5


def estimate(job: Job, names: Sequence[str], *, genotypes: bool) -> str:
    sent, received, rounds = bytes_of_a_site(job, names, genotypes=genotypes)
    ledger, servers = (ledger_bytes(job, sent, received, rounds, n) for n in (1, len(job.sites)))
    server = "" if job.peers else f", and the server's {size(servers)}"
    if job.relayed:
        server = ". A peer that relays for others needs several times that"
    return (
        f"In about {rounds} rounds with {len(job.sites)} sites, this site would send about "
        f"{size(sent)} and receive {size(received)}. Its ledger would take {size(ledger)}{server}."
    )


def ledger_bytes(job: Job, sent: int, received: int, rounds: int, senders: int) -> int:
    """Of a ledger that holds each request once, and the answers of so many sites."""
    lines = (1 + senders) * rounds * _messages_in_a_round(job)
    return received + senders * sent + lines * _LEDGER_LINE


def bytes_of_a_site(job: Job, names: Sequence[str], *, genotypes: bool) -> tuple[int, int, int]:
    """Sent and received, and the rounds that this assumes."""
    sent, received, rounds = _contents(job, names, genotypes=genotypes)
    headers = rounds * _messages_in_a_round(job) * _HEADER
    return sent + headers, received + headers, rounds


def _messages_in_a_round(job: Job) -> int:
    """That a site sends, and as many that it receives."""
    if job.peers and job.gossips:
        return max(map(len, Graph(len(job.sites), job.peers.edges).neighbours))
    return 1


def _contents(job: Job, names: Sequence[str], *, genotypes: bool) -> tuple[int, int, int]:
    n, p = len(names), job.components
    header = sum(map(len, names)) + 3 * n + 1000
    sent, received = header + 4 * n * genotypes, header + 1000 * len(job.sites) + 8 * n * (p + 2)
    if job.privacy and (plan := job.privacy.releases):
        # The whole course. One that narrows has more rounds, and seldom more bytes.
        sums, products = len(plan.sums), len(plan.products)
        over_columns = sums + _OF_THOSE_OVER_COLUMNS * job.may_adapt
        sent, received = sent + over_columns * 8 * n, received + (over_columns + 1) * 16 * n
        if Outlook.whole(job, 1, n).square:
            rounds = sums + 4 + _MEASURING_RELEASES * job.may_adapt
            return sent + 4 * (n + 1) * (n + 2), received, rounds
        rounds = job.capabilities.usual_rounds if job.may_adapt else job.round_limit
        return sent + products * 8 * n * p, received + products * 8 * n * (p + 2), rounds
    if job.privacy:
        return sent + 4 * (n + 1) * (n + 2), received, 3
    sent += 8 * n * sum(set_up_words(job, genotypes=genotypes))
    requests: list[type[Message]] = [*steps.requests(job), Standardise]
    received += 8 * n * sum(map(values_per_column, requests))
    fixed, algorithm = job.set_up_rounds + 1, job.capabilities
    if algorithm.sends_matrix:
        return sent + 4 * n * (n + 1), received, fixed + 1
    rounds, width = min(algorithm.usual_rounds, job.round_limit - fixed), p
    if algorithm.keeps_basis:
        width = widest_block(n, p)
        rounds = min(rounds, math.ceil(n / width))
    each = 8 * n * width
    if job.gossips:
        # An iterate and a tracker, to and from each neighbour.
        each *= 2 * _messages_in_a_round(job)
    return sent + rounds * each, received + rounds * each, fixed + rounds
