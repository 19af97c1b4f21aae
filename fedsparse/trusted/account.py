"""The privacy account: what has been spent on one group of people, over all runs.

No site can tell from two tables whether they are about the same people, and comparing rows would
let a row decide a refusal. So the account never sees a table. It is the policy's `budget_folder`:
every run that is filed there counts, under whatever name of a site.

Each release is charged as it is made, so a run that stops early costs only what it released. But a
run may start, or go on, only while all of it would fit. docs/private.md has the proof.
"""

import fcntl
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field

from fedsparse.errors import RefusedError
from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.schema import NEWEST, FormatVersion, Hex32, Schema, added
from fedsparse.protocol.session import StudyName, refuse
from fedsparse.storage import read_bytes, read_json, write_json
from fedsparse.stored.budget_notes import Occasion
from fedsparse.trusted import noise
from fedsparse.trusted.policy import Policy

# So that a run fits a budget of just its own epsilon, after the way to rho and back.
_ROUNDING = 1e-12
# What a job may have. An entry that was written by hand may lie outside.
_LEAST_EPSILON, MOST_EPSILON = 0.01, 1000
_LEAST_DELTA, _MOST_DELTA = 1e-15, 0.01
_IF_LOST = (
    "Put it back as it last was, or else count these people's budget as spent. An older backup "
    "would forget what was spent since"
)
# The version of a file in which every run is charged in full.
_WHOLE_RUNS = 2


class Spend(Schema):
    epsilon: Annotated[float, Field(ge=0)]
    delta: Annotated[float, Field(ge=0)]
    run: str
    # Version 1 lacks the rest.
    roster: Hex32 | None = None
    """The digest of the request, which holds every site's one-time key and so names the run."""
    release: Hex32 | None = None
    """The digest of the message that held the first release."""
    later: tuple[Hex32, ...] = ()
    """Those of the later ones."""
    share: Annotated[float, Field(gt=0, le=1)] = added(1.0, since=4)
    """The part of the run's rho that those releases took. Earlier versions charged all at once."""
    rows: tuple[Annotated[int, Field(ge=0, lt=2**53)], ...] = ()
    """Hashes of rows, which earlier versions of fedsparse wrote. They are kept, and not used."""


class _SitesFile(Schema):
    format_version: FormatVersion = _WHOLE_RUNS
    spent: dict[str, Spend]
    """By each run's token."""


class Filed(NamedTuple):
    site: str
    token: str
    spend: Spend


@dataclass(frozen=True)
class Claim:
    """What one run asks of the budget."""

    token: str
    """Chosen by the site. Filed under the run's name, a spend would be free for a server that
    used that name again."""
    run: str
    privacy: Privacy
    study: StudyName | None = None


class Account:
    """Spends add up in rho. A policy with no folder keeps no account.

    An entry holds a run's epsilon and delta. Every version of fedsparse has sized its noise by the
    rho that OpenDP finds for those two, so any entry stands for its share of that rho.
    """

    def __init__(self, policy: Policy, site: str, claim: Claim) -> None:
        self._policy, self._claim = policy, claim
        self._path = policy.budget_folder and policy.budget_folder / f"{site}.json"
        self.roster: str | None = None
        """Set once it is known. Until then, a check takes the server's word for the run's name."""

    def require_room(self) -> None:
        """For the whole of this run, beside what all others have released so far."""
        policy, asked = self._policy, self._claim.privacy
        spend = _read(self._path).get(self._claim.token)
        if spend and spend.share == 1:
            return
        if asked.delta > policy.delta_budget * (1 + _ROUNDING):
            raise refuse(
                "delta_budget", f"it has delta {asked.delta:g}, over {policy.delta_budget:g}"
            )
        if not self.has_room_for(asked):
            raise self._over_budget()

    def has_room_for(self, asked: Privacy) -> bool:
        return self._epsilon_with(asked) <= self._policy.epsilon_budget * (1 + _ROUNDING)

    def require_undrawn(self, index: int) -> None:
        """A second draw would let the server average away noise that all sites rely on."""
        spend = _read(self._path).get(self._claim.token)
        if spend and index <= len(spend.later):
            raise self._drawn()
        self.require_room()

    def charge(self, release: bytes, index: int, share: float) -> None:
        """On disk before it returns. `share` is of the run's rho, with the earlier releases."""
        if not self._path:
            return
        with _locked(self._path.parent):
            own = _read(self._path)
            spend = own.get(self._claim.token)
            charged = self.charged()
            if index > len(charged):
                raise refuse("epsilon_budget", f"{self._path} lost this run's entry. {_IF_LOST}")
            if index < len(charged):
                if charged[index] not in (None, release.hex()):
                    raise self._drawn()
                return  # A resumed run goes through its releases again.
            self.require_room()
            if not spend:
                occasion = Occasion(time=datetime.now(UTC), study=self._claim.study)
                occasion.save(self._path.parent, self._claim.token)
            own[self._claim.token] = self._extended(spend, release, share)
            _write(self._path, own)

    def spent(self) -> float:
        """The epsilon of all other runs on record together."""
        return self._epsilon(self._other_runs())

    def charged(self) -> tuple[str | None, ...]:
        """The digests of this run's releases that are on record."""
        spend = _read(self._path).get(self._claim.token)
        return (spend.release, *spend.later) if spend else ()

    def has_unfinished_run(self) -> bool:
        return any(spend.share < 1 for spend in self._other_runs())

    def limit(self, asked: Privacy | None = None) -> float:
        """The rho that is proved for the runs on record, and for this one too if it is given.

        A server chooses where a run stops. So after an unfinished one, that is the budget's own.
        """
        rho = _rho(self._other_runs()) + (_rho_of_one(asked.epsilon, asked.delta) if asked else 0)
        return max(rho, self.rho_of_budget()) if self.has_unfinished_run() else rho

    def rho_of_budget(self) -> float:
        return _rho_of_one(self._policy.epsilon_budget, min(self._policy.delta_budget, _MOST_DELTA))

    def needed_for(self, asked: Privacy) -> float:
        """The epsilon_budget that would allow such a run, after those on record."""
        total = self._epsilon_with(asked)
        return math.ceil(100 * total / (1 + _ROUNDING)) / 100 if total < math.inf else total

    def _extended(self, spend: Spend | None, release: bytes, share: float) -> Spend:
        if spend:
            later = (*spend.later, release.hex())
            return spend.model_copy(update={"later": later, "share": max(share, spend.share)})
        privacy = self._claim.privacy
        return Spend(
            epsilon=privacy.epsilon,
            delta=privacy.delta,
            run=self._claim.run,
            roster=self.roster,
            release=release.hex(),
            share=share,
        )

    def _other_runs(self) -> list[Spend]:
        return [run.spend for run in self.filed()]

    def filed(self) -> list[Filed]:
        """All other runs. Sites of one run may share a folder, as under `run`. That run then
        counts once, by the site that has released the most."""
        by_run: dict[str, dict[Path, list[Filed]]] = defaultdict(lambda: defaultdict(list))
        for path in _files_in(self._policy.budget_folder):
            for token, spend in _read(path).items():
                if not self._is_of_this_run(path, token, spend):
                    by_run[spend.roster or spend.run][path].append(Filed(path.stem, token, spend))
        # In version 1 a server could use a name again, so one file may have it several times.
        return [
            run
            for files in by_run.values()
            for run in max(files.values(), key=lambda runs: _rho([each.spend for each in runs]))
        ]

    def _is_of_this_run(self, path: Path, token: str, spend: Spend) -> bool:
        if path == self._path:
            return token == self._claim.token
        if self.roster is None:
            return spend.run == self._claim.run
        return spend.roster == self.roster

    def _epsilon_with(self, asked: Privacy) -> float:
        whole = Spend(epsilon=asked.epsilon, delta=asked.delta, run=self._claim.run)
        return self._epsilon([*self._other_runs(), whole])

    def _epsilon(self, runs: Sequence[Spend]) -> float:
        """Of all these runs together, at the largest of their deltas that the policy allows."""
        if not 0 < (rho := _rho(runs)) < math.inf:
            return rho
        delta = min(max(run.delta for run in runs), self._policy.delta_budget)
        return noise.epsilon_of(rho, min(max(delta, _LEAST_DELTA), _MOST_DELTA))

    def _over_budget(self) -> RefusedError:
        policy, asked = self._policy, self._claim.privacy
        cause = (
            f"it needs {asked.epsilon:g}, and {self.spent():.3g} of {policy.epsilon_budget:g} is "
            "spent"
        )
        if self._other_runs():
            cause += (
                f". Every run that is filed in {policy.budget_folder} counts. If this table has "
                "none of those runs' people, give its policy a budget_folder of its own"
            )
        needed = f"epsilon_budget = {self.needed_for(asked):g}"
        return refuse("epsilon_budget", f"{cause}. To allow it here, the policy needs {needed}")

    def _drawn(self) -> RefusedError:
        return refuse(
            "epsilon_budget",
            f"{self._path} shows that this run's release was made, and this folder, which seems to "
            "be an earlier copy, does not hold it. Start a new run",
        )


def _rho(runs: Sequence[Spend]) -> float:
    return math.fsum(run.share * _rho_of_one(run.epsilon, run.delta) for run in runs)


def _rho_of_one(epsilon: float, delta: float) -> float:
    if epsilon > MOST_EPSILON or delta > _MOST_DELTA:
        return math.inf
    if delta == 0:
        return epsilon**2 / 2  # Pure differential privacy (Bun and Steinke, arXiv:1605.02065).
    return noise.rho_of(max(epsilon, _LEAST_EPSILON), max(delta, _LEAST_DELTA))


def _files_in(folder: Path | None) -> Iterator[Path]:
    """A whole JSON object that has no spends is some other file. A damaged one is an error."""
    for path in sorted(folder.glob("*.json")) if folder else ():
        content = read_bytes(path).strip()
        if b'"spent"' in content or not content.endswith((b"}", b"]")):
            yield path


def _read(path: Path | None) -> dict[str, Spend]:
    if not (path and path.exists()):
        return {}
    return read_json(path, _SitesFile, newest=NEWEST, remedy=_IF_LOST).spent


def _write(path: Path, spent: dict[str, Spend]) -> None:
    """Earlier versions must refuse a file with a share. They would let its run go on uncharged."""
    version = max(_WHOLE_RUNS, *(spend.since for spend in spent.values()))
    write_json(path, _SitesFile(format_version=version, spent=spent), private=True)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two runs at once must not both take the last of the budget."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
