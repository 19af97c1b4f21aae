"""The protocol's order: which request a site accepts next. It refuses any other."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum, auto

from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.errors import ProtocolError
from fedsparse.preparation import steps
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Message
from fedsparse.protocol.peers import Probe, Verify
from fedsparse.protocol.private import Begin
from fedsparse.protocol.session import Finish, Invite, Release, Standardise

Kinds = Collection[type[Message]]


class Several(Enum):
    """Stands for requests that depend on the job."""

    SET_UP = auto()
    """Those of the preparation steps, each once and in the steps' order."""
    SOLVING = auto()
    """The algorithm's, in any number and order."""
    RELEASES = auto()
    """Those that the schedule allows, until it is used up."""


class Runs(Enum):
    ALL = auto()
    EXACT = auto()
    """Without --epsilon."""
    EXACT_RELAYED = auto()
    ONE_RELEASE = auto()
    """`gram` with --epsilon."""
    SCHEDULED = auto()
    """`private`."""


@dataclass(frozen=True)
class Stage:
    requests: type[Message] | Several
    runs: Runs
    spare_rounds: int = 0
    """Among peers, how far past the job's last round it may come. The probe and the check stand in
    for a server's last product, so that the first peer learns no more than a server: the solving
    ends one round early, the probe takes the last, and the check and the result follow."""


# A run goes through the rows that are meant for it, from top to bottom.
# fmt: off
ORDER = (
    Stage(Invite,           Runs.ALL),
    Stage(Several.SET_UP,   Runs.EXACT),
    Stage(Standardise,      Runs.EXACT),
    Stage(Several.SOLVING,  Runs.EXACT,         spare_rounds=-1),
    Stage(Probe,            Runs.EXACT_RELAYED),
    Stage(Verify,           Runs.EXACT_RELAYED, spare_rounds=1),
    Stage(Release,          Runs.ONE_RELEASE),
    Stage(Begin,            Runs.SCHEDULED),
    Stage(Several.RELEASES, Runs.SCHEDULED),
    Stage(Finish,           Runs.ALL,           spare_rounds=2),
)
# fmt: on


class Order:
    """One site's place in the table, once it has had the invitation."""

    def __init__(self, job: Job, releases_left: Callable[[], Kinds]) -> None:
        self._job, self._releases_left = job, releases_left
        self._ahead: list[Stage] = []
        for stage in (stage for stage in ORDER[1:] if stage.runs in _kinds_of_run(job)):
            if stage.requests is Several.SET_UP:
                self._ahead += [Stage(request, stage.runs) for request in steps.requests(job)]
            else:
                self._ahead.append(stage)

    def admit(self, request: Message) -> int:
        """Move on to this request, and give the last round in which it may come."""
        while self._ahead:
            stage = self._ahead[0]
            allowed = self._allowed(stage)
            if type(request) in allowed:
                if not isinstance(stage.requests, Several):
                    self._ahead.pop(0)
                return self._job.round_limit + (stage.spare_rounds if self._job.relayed else 0)
            # Only the solving, and a schedule that is used up, may be passed over.
            if allowed and stage.requests is not Several.SOLVING:
                break
            self._ahead.pop(0)
        raise out_of_order(request)

    def _allowed(self, stage: Stage) -> Kinds:
        if stage.requests is Several.SOLVING:
            return SERVER_ALGORITHMS[self._job.algorithm].site.queries
        if isinstance(stage.requests, Several):
            return self._releases_left()
        return (stage.requests,)


def out_of_order(request: Message) -> ProtocolError:
    return ProtocolError(f"{request.kind} is not part of this job at this point")


def _kinds_of_run(job: Job) -> set[Runs]:
    if job.privacy:
        return {Runs.ALL, Runs.SCHEDULED if job.privacy.releases else Runs.ONE_RELEASE}
    return {Runs.ALL, Runs.EXACT, Runs.EXACT_RELAYED} if job.relayed else {Runs.ALL, Runs.EXACT}
