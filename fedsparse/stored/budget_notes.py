"""Notes that join a privacy account to its runs. No limit rests on them.

They are files of their own, since earlier releases refuse an account with a field that is new.
"""

from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, NonNegativeFloat

from fedsparse.protocol.schema import Schema
from fedsparse.protocol.session import StudyName
from fedsparse.storage import read_json, write_json

FILE = "budget.json"


class Occasion(Schema):
    """In the account's folder: when a run was first charged, and under which study."""

    format_version: Literal[1] = 1
    time: AwareDatetime
    study: StudyName | None

    @classmethod
    def load(cls, folder: Path, token: str) -> Self | None:
        return read_json(path, cls) if (path := _path(folder, token)).exists() else None

    def save(self, folder: Path, token: str) -> None:
        write_json(_path(folder, token), self, private=True)


def _path(folder: Path, token: str) -> Path:
    return folder / "runs" / f"{token}.json"


class BudgetTerms(Schema):
    """In a site's folder: the account that its run is charged to, as the policy then had it."""

    format_version: Literal[1] = 1
    budget_folder: Path
    epsilon_budget: NonNegativeFloat
    delta_budget: NonNegativeFloat

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        return read_json(folder / FILE, cls) if (folder / FILE).exists() else None

    def save(self, folder: Path) -> None:
        write_json(folder / FILE, self, private=True)
