"""Working the set-up out again, from the sites' shares in the ledger of whoever added them up.

No site can tell by itself whether the stated count, means and scales are the pooled ones, or
whether a column was left out for a true reason.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fedsparse.errors import InputError, LedgerError, ProtocolError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.preparation import steps
from fedsparse.preparation.step import Summed
from fedsparse.protocol.message import Message, Query, add, array_fields
from fedsparse.protocol.peers import Signed
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Count, Masked, Standardise
from fedsparse.protocol.solving import job_sizes
from fedsparse.secure_sum.fixed_point import ring_for, unmask_sum
from fedsparse.verification.ending import Ending
from fedsparse.verification.place import numbered, relayed_requests
from fedsparse.verification.verify import Record

# The same arithmetic on the same doubles, but perhaps on another machine.
_SAME = 1e-9


def is_confirmed(record: Record) -> bool:
    """Whether every share is on record at both its ends. A first peer's own has no other end."""
    return not (record.job.privacy or record.job.peers or record.absent)


def check_set_up(ending: Ending, ledgers: Sequence[Ledger]) -> None:
    """Against the ledger of the server or the first relaying peer, if that is at hand. Its seal
    does not matter, or its party could escape the check by sealing it as stopped."""
    leader = ending.job.sites[0] if ending.job.relayed else SERVER
    ledger = next((ledger for ledger in ledgers if ledger.name == leader), None)
    if ledger is None or ending.rule is None:
        return
    rounds = list(_rounds(ledger, ending.job.set_up_rounds))

    def summed(query: Query[Any], /) -> Summed[Any]:
        request, answers = next((r for r in rounds if r[0].kind == query.kind), (None, []))
        if request is None or not _alike(asked := request.read(type(query)), query):
            raise ProtocolError(f"its {query.kind} does not follow from the sums before it")
        return Summed(_total(asked, answers, ending))

    try:
        if len(rounds) < ending.job.set_up_rounds:
            raise ProtocolError("its ledger ends before the set-up does")
        due = steps.ask(rounds[1][0].read(Count), ending.job, summed).rule
        if not _same_rule(due, ending.rule):
            raise ProtocolError(
                "the row count, means, scales or left-out columns that it stated are not those "
                "that the sites' shares give"
            )
    except (ProtocolError, InputError) as error:
        raise LedgerError(
            f"By {ledger.folder}, {ledger.name!r} departed from the job: {str(error).rstrip('.')}. "
            "Do not use that result."
        ) from None


def _rounds(ledger: Ledger, count: int) -> Iterator[tuple[Entry, list[Entry]]]:
    """Each request of the set-up, with the entries that hold the answers of all sites."""
    if ledger.is_peers:
        for number, request in list(relayed_requests(ledger).items())[:count]:
            yield request, numbered(ledger, number + 1) + numbered(ledger, number + 2)
        return
    for number in range(1, count + 1):
        if entries := numbered(ledger, number):
            yield entries[0], entries[1:]


def _total(query: Query[Any], answers: list[Entry], ending: Ending) -> Any:
    job, width = ending.job, len(ending.columns)
    sizes = job_sizes(width, width, job.components)
    if not job.secure_aggregation:
        shares = [entry.read(query.share()) for entry in answers]
        for share in shares:
            share.check_shapes(query.share_sizes(sizes))
        return add(shares)
    masked: list[Masked] = []
    for entry in answers:
        if entry.holds(Signed):
            stacked = entry.read(Signed)
            masked += [Masked(of=stacked.of, words=words) for words in stacked.words]
        else:
            masked.append(entry.read(Masked))
    return unmask_sum(query.share(), ring_for(query, sizes, len(job.sites), 0.0), masked)


def _same_rule(due: Standardise, stated: Standardise) -> bool:
    same_total = np.isclose(due.total_variance, stated.total_variance, rtol=_SAME, atol=0)
    same_counts = (due.rows, due.dropped) == (stated.rows, stated.dropped)
    same_fit = due.adjustment == stated.adjustment
    return bool(same_total and same_counts and same_fit and _alike(due, stated))


def _alike(one: Message, other: Message) -> bool:
    pairs = ((getattr(one, name), getattr(other, name)) for name in array_fields(type(one)))
    return all(a.shape == b.shape and np.allclose(a, b, rtol=_SAME, atol=0) for a, b in pairs)
