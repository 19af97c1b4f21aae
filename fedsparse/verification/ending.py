"""The messages of a ledger that a result rests on.

Each is taken from the one turn in which the other end recorded it too. A second message of the same
kind is an error, and never takes the place of the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from fedsparse.errors import LedgerError, ProtocolError
from fedsparse.ledger.reader import Entry, Kind, Ledger
from fedsparse.protocol import figures
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import ColumnList, Summary
from fedsparse.protocol.result import Result
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Invite, Ready, Refusal, Roster, Standardise
from fedsparse.protocol.solving import job_sizes
from fedsparse.verification.place import GREETING, Place, relayed_requests


@dataclass(frozen=True)
class Ending:
    ledger: Ledger
    job: Job
    columns: tuple[str, ...]
    rule: Standardise | None
    """None in a private run."""
    finish: Finish
    summary: Result | None = None
    """What the first peer handed out, if the run was relayed."""

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        """The ledger's entries must be in their turns already. Raises if it has no one result."""
        if not any(entry.holds(Finish) for entry in ledger.exchanged):
            raise LedgerError(f"{ledger.entries[-1].place} ends a run that has no result.")
        if refusals := [entry for entry in ledger.exchanged if entry.holds(Refusal)]:
            raise LedgerError(f"{refusals[0].place} is a refusal, so the run has no result.")
        if not ledger.is_peers:
            ending = cls._with_a_server(ledger)
        elif (place := Place.of(ledger)).job.relayed:
            *requests, last = relayed_requests(ledger).values()
            ending = cls._from_requests(ledger, requests, last.read(Summary).result)
        else:
            ending = cls._under_gossip(ledger, place)
        ending._check_shapes()
        return ending

    @property
    def figures(self) -> dict[str, Any]:
        """Those of result.json that follow from these messages."""
        return figures.implied(self.job, self.columns, self.finish, self.rule)

    @classmethod
    def _with_a_server(cls, ledger: Ledger) -> Self:
        asking = "sent" if ledger.name == SERVER else "received"
        requests = [entry for entry in ledger.messages if entry.event == asking]
        ending = cls._from_requests(ledger, requests)
        answers = [e for e in ledger.messages if e.seq > requests[-1].seq and e.holds(Ready)]
        if len(answers) != len(requests[-1].parties):
            raise LedgerError(f"The result in {requests[-1].place} was not acknowledged.")
        return ending

    @classmethod
    def _from_requests(
        cls, ledger: Ledger, requests: Sequence[Entry], summary: Result | None = None
    ) -> Self:
        job = _only(Invite, requests, ledger).job
        if ledger.name not in (SERVER, *job.sites):
            raise LedgerError(f"{ledger.name!r} is no party to the job in {requests[0].place}.")
        _only(Roster, requests, ledger)
        _only(Finish, requests, ledger)
        rule = None if job.privacy else _only(Standardise, requests, ledger)
        roster, finish = requests[1].read(Roster), requests[-1].read(Finish)
        return cls(ledger, job, roster.columns, rule, finish, summary)

    @classmethod
    def _under_gossip(cls, ledger: Ledger, place: Place) -> Self:
        # The columns are agreed first, up the tree and down again.
        agreed_by = GREETING + 2 * place.graph.height
        agreed = [entry for entry in ledger.exchanged if entry.round <= agreed_by][-1]
        sent = [entry for entry in ledger.exchanged if entry.event == "sent"]
        _only(Finish, sent, ledger)
        rule, finish = _only(Standardise, sent, ledger), sent[-1].read(Finish)
        return cls(ledger, place.job, agreed.read(ColumnList).columns, rule, finish)

    def _check_shapes(self) -> None:
        sizes = job_sizes(len(self.columns), len(self.columns), self.job.components)
        try:
            for message in filter(None, (self.rule, self.finish)):
                message.check_shapes(sizes)
        except ProtocolError as error:
            raise LedgerError(f"In {self.ledger.folder}, {error}.") from None


def _only(schema: type[Kind], entries: Sequence[Entry], ledger: Ledger) -> Kind:
    found = [entry for entry in entries if entry.holds(schema)]
    if not found:
        raise LedgerError(f"{ledger.folder} has no {schema.__name__.lower()}, so it has no result.")
    if len(found) > 1:
        raise LedgerError(f"{found[1].place} is a second {found[1].kind}, so it was added.")
    return found[0].read(schema)
