"""A site's account of the privacy it has spent, which outlives any one run."""

import fcntl
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

from pydantic import Field

from fedsparse.clients.policy import Policy, refuse
from fedsparse.protocol.job import Privacy
from fedsparse.protocol.schema import Schema
from fedsparse.storage import read_json, write_json


class _Spend(Schema):
    epsilon: Annotated[float, Field(ge=0)]
    delta: Annotated[float, Field(ge=0)]
    run: str


class _Account(Schema):
    format_version: Literal[1] = 1
    spent: dict[str, _Spend]


class Budget:
    """Spends add up, in epsilon and in delta. A policy with no folder keeps no account.

    A spend is filed under a token that the site chose. Filed under the run's name, it would be
    free for a server that used that name again.
    """

    def __init__(self, policy: Policy, site: str, token: str) -> None:
        self._policy, self._token = policy, token
        self._path = policy.budget_folder and policy.budget_folder / f"{site}.json"

    def check(self, privacy: Privacy) -> None:
        others = [spend for token, spend in self._read().items() if token != self._token]
        for rule, spent, asked, allowed in (
            ("epsilon", [s.epsilon for s in others], privacy.epsilon, self._policy.epsilon_budget),
            ("delta", [s.delta for s in others], privacy.delta, self._policy.delta_budget),
        ):
            if math.fsum([*spent, asked]) > allowed * (1 + 1e-12):
                raise refuse(
                    "epsilon_budget" if rule == "epsilon" else "delta_budget",
                    f"it needs {asked:g}, and {sum(spent):g} of {allowed:g} is spent"
                    + (f" (see {self._path})" if others else ""),
                )

    def spend(self, privacy: Privacy, run: str) -> None:
        """On disk before it returns. Spending again under the same token changes nothing."""
        with self._locked():
            self.check(privacy)
            if self._path:
                spend = _Spend(epsilon=privacy.epsilon, delta=privacy.delta, run=run)
                write_json(self._path, _Account(spent={**self._read(), self._token: spend}))

    def _read(self) -> dict[str, _Spend]:
        return read_json(self._path, _Account).spent if self._path and self._path.exists() else {}

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Two runs at once must not both take the last of the budget."""
        if not self._path:
            yield
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
