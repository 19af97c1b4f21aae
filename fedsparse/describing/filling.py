"""What a run filled in at one site. The counts are exact, so they are for that site alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.text import counted, shortened

_MOST_NAMED, _LONGEST_NAME = 8, 40


@dataclass(frozen=True)
class Filling:
    text: str
    """Empty if nothing was filled in."""
    is_grave: bool = False
    """Whether that is most of some column."""

    @classmethod
    def of(cls, job: Job, columns: Sequence[str], values: Values) -> Self:
        rows, labels = len(values), job.labels
        gaps = rows - base.counts(values).astype(int)
        if not len(worst := np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]):
            return cls("")
        named = [
            f"{'all ' * (int(gaps[j]) == rows)}{gaps[j]:,} in "
            f"{shortened(labels.get(columns[j], columns[j]), _LONGEST_NAME)!r}"
            for j in worst[:_MOST_NAMED]
        ]
        if more := len(worst) - len(named):
            named.append(f"others in {counted(more, 'more column')}")
        filler = "this site's average" if job.within_sites else "the average of all sites"
        filler = "what the covariates predict" if job.adjust and not job.privacy else filler
        filler = "the middle of their range" if job.fills_gaps_by_range else filler
        people = f"{rows:,} people" if job.person else counted(rows, "row")
        return cls(
            f"Among this site's {people}, missing values were filled in with {filler}: "
            f"{', '.join(named)}.",
            is_grave=bool(2 * gaps.max() > rows),
        )
