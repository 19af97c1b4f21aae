"""A site's account of the privacy it has spent, which outlives any one run."""

import fcntl
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from fedsparse.clients.policy import Policy, refuse
from fedsparse.data.table import Table
from fedsparse.errors import InputError, RefusedError
from fedsparse.protocol.job import Privacy
from fedsparse.protocol.schema import Hex32, Schema
from fedsparse.storage import read_json, write_json
from fedsparse.text import listing

_SAMPLED_ROWS = 64
# A table is taken for an earlier one if it holds this share of that one's sampled rows.
_SAME_TABLE = 0.25


class _Spend(Schema):
    epsilon: Annotated[float, Field(ge=0)]
    delta: Annotated[float, Field(ge=0)]
    run: str
    # Version 1 lacks the rest.
    invitation: Hex32 | None = None
    release: Hex32 | None = None
    """The digest of the message that held the release."""
    rows: tuple[Annotated[int, Field(ge=0, lt=2**53)], ...] = ()
    """The smallest of the rows' hashes, by which the table is known under another name."""


class _Account(Schema):
    format_version: Literal[1, 2] = 2
    spent: dict[str, _Spend]


@dataclass(frozen=True)
class Claim:
    """What one run asks of the budget."""

    token: str
    """Chosen by the site. Filed under the run's name, a spend would be free for a server that
    used that name again."""
    run: str
    invitation: str
    privacy: Privacy


class Budget:
    """Spends add up, in epsilon and in delta. A policy with no folder keeps no account."""

    def __init__(self, policy: Policy, site: str, table: Table, claim: Claim) -> None:
        self._policy, self._table, self._claim = policy, table, claim
        self._path = policy.budget_folder and policy.budget_folder / f"{site}.json"

    def check(self) -> None:
        own, policy, asked = _read(self._path), self._policy, self._claim.privacy
        if self._claim.token in own:
            return
        accounts = {self._path: list(own.values())} if own else {}
        accounts |= self._under_other_names(own)
        spends = [spend for account in accounts.values() for spend in account]
        where = f" (on these rows, see {listing(map(str, accounts))})" if accounts else ""
        for rule, spent, needed, allowed in (
            ("epsilon", [s.epsilon for s in spends], asked.epsilon, policy.epsilon_budget),
            ("delta", [s.delta for s in spends], asked.delta, policy.delta_budget),
        ):
            if math.fsum([*spent, needed]) > allowed * (1 + 1e-12):
                raise refuse(
                    "epsilon_budget" if rule == "epsilon" else "delta_budget",
                    f"it needs {needed:g}, and {sum(spent):g} of {allowed:g} is spent{where}",
                )

    def require_undrawn(self) -> None:
        """A second draw would let the server average away noise that all sites rely on."""
        if self._claim.token in _read(self._path):
            raise self._drawn()
        self.check()

    def spend(self, release: bytes) -> None:
        """On disk before it returns. Spending again on the same release changes nothing."""
        if not self._path:
            return
        claim = self._claim
        with _locked(self._path.parent):
            own = _read(self._path)
            if claim.token in own:
                if own[claim.token].release not in (None, release.hex()):
                    raise self._drawn()
                return
            self.check()
            own[claim.token] = _Spend(
                epsilon=claim.privacy.epsilon,
                delta=claim.privacy.delta,
                run=claim.run,
                invitation=claim.invitation,
                release=release.hex(),
                rows=self._hashes[:_SAMPLED_ROWS].tolist(),
            )
            write_json(self._path, _Account(spent=own), private=True)

    def _drawn(self) -> RefusedError:
        return refuse(
            "epsilon_budget",
            f"{self._path} shows that this run's release was made, and this folder, which seems to "
            "be an earlier copy, does not hold it. Start a new run",
        )

    def _under_other_names(self, own: dict[str, _Spend]) -> dict[Path | None, list[_Spend]]:
        """A run counts once, however many of its sites look like this one."""
        counted = {self._claim.invitation, *(spend.invitation for spend in own.values())}
        found: dict[Path | None, list[_Spend]] = {}
        for path in sorted(self._path.parent.glob("*.json")) if self._path else ():
            # The folder may hold files that are no accounts.
            with suppress(InputError):
                spends = [s for s in _read(path).values() if s.rows and s.invitation not in counted]
                if same := [
                    s for s in spends if np.isin(s.rows, self._hashes).mean() >= _SAME_TABLE
                ]:
                    found[path] = same
                    counted |= {spend.invitation for spend in same}
        return found

    @cached_property
    def _hashes(self) -> NDArray[np.int64]:
        """Of the distinct rows, sorted. Names and the order of rows and columns do not enter."""
        table, hashes = self._table, np.zeros(len(self._table.values), np.uint64)
        for column in set(range(len(table.names))) - table.unsuited.keys():
            hashes += _mix((np.nan_to_num(table.values[:, column]) + 0.0).view(np.uint64))
        return np.unique(_mix(hashes) >> np.uint64(11)).view(np.int64)


def _mix(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


def _read(path: Path | None) -> dict[str, _Spend]:
    return read_json(path, _Account, newest=2).spent if path and path.exists() else {}


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two runs at once must not both take the last of the budget."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
