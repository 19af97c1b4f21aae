"""Whether the parties ended with one result, and one that follows from the run's messages.

This comes before any file is looked at, so that a forged ledger never puts the blame on a file.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from fedsparse.errors import FedsparseError, LedgerError
from fedsparse.ledger.reader import Ledger
from fedsparse.protocol import figures
from fedsparse.protocol.result import Result
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Hello
from fedsparse.tables import columns
from fedsparse.verification import set_up
from fedsparse.verification.ending import Ending
from fedsparse.verification.place import OWN_HELLO, Place, numbered
from fedsparse.verification.relays import hellos_heard

COSTS = ("rounds", "bytes_sent", "bytes_received")
STATED = ("stop_reason", "objective", "residual", "mu")
"""What whoever solves says of its own work. No `finish` holds these."""

# Under the papers' methods each peer works the result out for itself, and machines differ in their
# last bits. Peers allow each other's loadings the same during the run.
_PEERS_MAY_DIFFER = 1e-6
# For figures that may honestly be zero, but for rounding.
_NEAR_ZERO = 1e-9


def check_agreement(endings: Sequence[Ending], ledgers: Sequence[Ledger]) -> None:
    for ledger in ledgers if endings else ():
        if ledger.outcome == "refused":
            raise LedgerError(
                f"{endings[0].ledger.folder} holds a result, but {ledger.name!r} refused the run "
                f"in {ledger.entries[-1].place}. Do not use that result."
            )
    for ending in endings:
        _check_columns(ending)
        _check_scaling(ending)
        _check_borne_out(ending, ledgers)
        _check_statements(ending)
    # All were told the same rule, so one ending will do.
    for ending in endings[:1]:
        set_up.check_set_up(ending, ledgers)
    for one, other in combinations(endings, 2):
        if differing := _differences(one, other):
            raise LedgerError(
                f"{one.ledger.folder} and {other.ledger.folder} ended with other "
                f"{', '.join(differing)}. One of these ledgers is false, or they are from "
                "different runs."
            )


def leader(ending: Ending) -> str:
    """Who worked out the result in this ledger."""
    if not ending.ledger.is_peers:
        return SERVER
    return ending.job.sites[0] if ending.job.relayed else ending.ledger.name


def sealed(ledger: Ledger) -> Result | None:
    try:
        return Result.model_validate_json(copy) if (copy := ledger.sealed_result) else None
    except ValueError:
        raise LedgerError(f"{ledger.entries[-1].place} does not hold a result.") from None


def recorded(ending: Ending) -> dict[str, Any]:
    """Every figure of this party's result.json that its messages hold."""
    ledger, known = ending.ledger, ending.figures
    if ending.summary:
        known |= {name: value for name, value in ending.summary if name not in COSTS}
    known["rounds"] = ledger.exchanged[-1].round
    if ending.summary:
        # After the greeting, each round takes three numbers.
        known["rounds"] = (known["rounds"] + 4) // 3
    if ledger.name == SERVER:
        # A result counts the bytes from the sites' side.
        known |= {"bytes_sent": size(ledger, "received"), "bytes_received": size(ledger, "sent")}
    elif ledger.is_peers:
        known |= {"bytes_sent": size(ledger, "sent"), "bytes_received": size(ledger, "received")}
    return known


def size(ledger: Ledger, event: str) -> int:
    return sum(e.size * len(e.parties) for e in ledger.exchanged if e.event == event)


def _check_columns(ending: Ending) -> None:
    """Whoever had all the offers must have used the columns that follow from them."""
    ledger, job = ending.ledger, ending.job
    if ledger.name != leader(ending) or (ledger.is_peers and job.gossips):
        return
    if ledger.is_peers:
        offers = {ledger.name: numbered(ledger, OWN_HELLO)[0].read(Hello)}
        offers |= {name: hello for name, hello, _ in hellos_heard(ledger)}
    else:
        offers = {entry.parties[0]: entry.read(Hello) for entry in numbered(ledger, 1)[1:]}
    due = []
    # Release 0.2 matched names in another way, and its runs must still verify.
    for as_before in (False, True):
        with suppress(FedsparseError):
            due.append(columns.agree(offers, common=job.common_columns, as_before=as_before))
    if columns.keys(ending.columns) not in map(columns.keys, due):
        raise LedgerError(
            f"{ledger.name!r} used other columns than follow from the sites' offers in "
            f"{ledger.folder}."
        )


def _check_scaling(ending: Ending) -> None:
    rule, finish = ending.rule, ending.finish
    if rule and not (
        np.array_equal(finish.means, rule.means)
        and np.array_equal(finish.scales, np.where(rule.scales == 0, 1, rule.scales))
    ):
        raise LedgerError(
            f"By {ending.ledger.folder}, {leader(ending)!r} handed out other means or scales than "
            "the run used."
        )


def _check_borne_out(ending: Ending, ledgers: Sequence[Ledger]) -> None:
    """A gossiping peer's result is in no message that another had to accept."""
    if not (ending.ledger.is_peers and ending.job.gossips):
        return
    neighbours = Place.of(ending.ledger).neighbours
    at_hand = [ledger for ledger in ledgers if ledger.name in neighbours]
    if at_hand and not any(ledger.outcome == "finished" for ledger in at_hand):
        raise LedgerError(
            f"{ending.ledger.folder} holds a result, but none of that peer's neighbours finished, "
            "of those whose ledgers are here. Do not use it before you have verified it against "
            "one that did. If they were interrupted, resume them."
        )


def _check_statements(ending: Ending) -> None:
    """The first peer's summary, and the copy of the result in the party's own seal."""
    ledger = ending.ledger
    if ending.summary and (misfits := figures.misfits(ending.summary, ending.figures)):
        raise LedgerError(
            f"By {ledger.folder}, {leader(ending)!r} handed out other {', '.join(misfits)} than "
            "the run's messages show."
        )
    if (copy := sealed(ledger)) and (misfits := figures.misfits(copy, recorded(ending))):
        raise LedgerError(
            f"{ledger.name!r} sealed other {', '.join(misfits)} in {ledger.entries[-1].place} than "
            "the run's messages show."
        )


def _differences(one: Ending, other: Ending) -> list[str]:
    ours, theirs = _compared(one), _compared(other)
    differing = []
    for name in (name for name in ours if name in theirs):
        if one.job.gossips and (floor := _floors(one).get(name)) is not None:
            alike = np.shape(ours[name]) == np.shape(theirs[name]) and np.allclose(
                ours[name], theirs[name], rtol=_PEERS_MAY_DIFFER, atol=floor
            )
        elif name == "loadings":
            alike = np.array_equal(ours[name], theirs[name])
        else:
            alike = ours[name] == theirs[name]
        if not alike:
            differing.append(name)
    return differing


def _compared(ending: Ending) -> Mapping[str, Any]:
    copy = sealed(ending.ledger)
    found = {name: getattr(copy, name) for name in STATED} if copy else {}
    found |= ending.figures | {"loadings": ending.finish.loadings}
    # It follows from the loadings.
    del found["sparsity"]
    return found


def _floors(ending: Ending) -> Mapping[str, Any]:
    """For each number that peers work out, the difference allowed beyond the relative one."""
    return {
        "loadings": _PEERS_MAY_DIFFER,
        "means": _NEAR_ZERO * np.abs(ending.finish.scales),
        "explained_variance_ratio": _NEAR_ZERO,
        "residual": _NEAR_ZERO,
        **dict.fromkeys(("scales", "objective", "mu"), 0.0),
    }
