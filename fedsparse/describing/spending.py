"""What a privacy account holds, and what it leaves. Nothing here writes to one."""

from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from fedsparse.errors import InputError
from fedsparse.protocol.guarantee import Privacy
from fedsparse.stored.budget_notes import Occasion
from fedsparse.trusted.account import MOST_EPSILON, Account, Claim, Filed
from fedsparse.trusted.policy import Policy

_STEPS_IN_ONE = 100
# Runs that had a larger delta can leave room for somewhat more than the budget's own epsilon.
_MOST_OVER_BUDGET = 10
_USUAL = Privacy(epsilon=1, colluders=0)


@dataclass(frozen=True)
class Statement:
    policy: Policy
    runs: list[tuple[Filed, Occasion | None]]
    """The oldest first. Releases before 0.4 noted no occasion."""
    spent: float
    rho: float
    """What the limit for all these runs together rests on."""
    delta: float
    largest: float
    """The epsilon of a further run with that delta, rounded down. It is 0 if none fits."""

    @classmethod
    def of(cls, policy: Policy) -> Self:
        assert policy.budget_folder is not None
        account = Account(policy, "", Claim("", "", _USUAL))
        runs = [(run, _occasion(policy.budget_folder, run.token)) for run in account.filed()]
        runs.sort(key=lambda run: run[1].time.timestamp() if run[1] else 0)
        delta = min(_USUAL.delta, policy.delta_budget)

        def is_too_much(steps: int) -> bool:
            asked = {"epsilon": steps / _STEPS_IN_ONE, "delta": delta}
            return not account.has_room_for(_USUAL.model_copy(update=asked))

        most = min(_MOST_OVER_BUDGET * policy.epsilon_budget, MOST_EPSILON) if delta else 0
        steps = bisect_left(range(1, int(most * _STEPS_IN_ONE) + 1), True, key=is_too_much)
        return cls(policy, runs, account.spent(), account.limit(), delta, steps / _STEPS_IN_ONE)

    @property
    def what_is_left(self) -> str:
        if not self.largest:
            return "No further private run fits."
        return f"The largest epsilon that still fits is {self.largest:g}."


def _occasion(folder: Path, token: str) -> Occasion | None:
    """It only gives a run its date and study, so a damaged one must not hide the account."""
    try:
        return Occasion.load(folder, token)
    except InputError:
        return None
