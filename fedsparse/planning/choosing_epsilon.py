"""What to expect of `private` before anything is spent: the quality, the limits and the budget."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fedsparse.describing import guarantee
from fedsparse.planning import locating
from fedsparse.planning.outlook import Outlook, strength
from fedsparse.protocol.catalogue import PRIVATE
from fedsparse.protocol.guarantee import Privacy, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.trusted import ranges

_EPSILONS = (1.0, 3.0, 8.0, 20.0)
_USUAL_EPSILON, _USUAL_ROWS, _USUAL_COLUMNS = 3.0, (1000, 10_000), (20, 10_000)
_BOUNDS_HELP = " Loose or missing --bounds cost a little more."
HEADINGS = ("epsilon", "lost under", "kept from", "picked out", "rebuilt", "the policy needs")
KEY = (
    "A component that explains less of the variance than 'lost under' drowns in the noise, and one "
    "from 'kept from' on comes out well. Both are rules of thumb, and count all of a "
    "component's columns, as plain PCA does. A short list taken from it explains less. "
    "Even without noise, a component must explain more than a single column does. "
    "The other two figures are proved "
    "limits for one run, if each person counts once; the policy's line counts earlier runs too. "
    "'Picked out' is how many participants in 100 a test can find if it wrongly flags 1 "
    "outsider in 100. 'Rebuilt' is the chance of rebuilding a record that could be guessed only "
    "once in a billion tries beforehand."
)


@dataclass(frozen=True)
class Prospect:
    """Shares of all columns' variance."""

    lost: float
    kept: float

    @classmethod
    def of(cls, job: Job, rows: float, columns: int) -> "Prospect":
        outlook = Outlook.of(job, rows, columns)
        return cls(*(min((1 + each) / columns, 1) for each in (outlook.lost, outlook.kept)))


def table(
    job: Job, rows: int, columns: int, budget_for: Callable[[Privacy], float]
) -> list[tuple[str, ...]]:
    """A line for the job's epsilon and a few others. `rows` are those of all sites together."""
    assert job.privacy is not None
    lines: list[tuple[str, ...]] = []
    for epsilon in sorted({*_EPSILONS, job.privacy.epsilon}):
        privacy = job.privacy.model_copy(update={"epsilon": epsilon})
        prospect = Prospect.of(job.model_copy(update={"privacy": privacy}), rows, columns)
        found = f"at most {guarantee.in_100(privacy)} in 100"
        lines.append(
            (
                f"{epsilon:g}{' (this job)' if epsilon == job.privacy.epsilon else ''}",
                "all" if prospect.lost == 1 else as_percent(prospect.lost),
                "none" if prospect.kept == 1 else as_percent(prospect.kept),
                found if guarantee.protects_membership(privacy) else "not protected",
                guarantee.rebuilt_once_in(privacy),
                f"epsilon_budget = {budget_for(privacy):g}",
            )
        )
    return lines


def on_finding_ranges(job: Job, rows: int, columns: int, *, genotypes: bool) -> str | None:
    """A warning, if the run would have to find more ranges than it can."""
    assert job.privacy is not None
    most = locating.bearable(strength(job, rows))
    if ranges.are_public(job.privacy, genotypes=genotypes) or most >= columns:
        return None
    return (
        f"with so few rows, the run can find the ranges of only about {most:,} of the {columns:,} "
        "columns one by one. That is no loss if they are all on one scale. If they have unlike "
        "units, give --bounds, or the others are left out."
    )


def expectation(job: Job, rows: int, columns: int) -> tuple[str, bool]:
    """Of `private`, on this many rows at all sites together; and whether they are too few."""
    assert job.privacy is not None
    prospect = Prospect.of(job, rows, columns)
    case = f"{rows:,} rows in all, {columns:,} columns and epsilon {job.privacy.epsilon:g}"
    # Generous for a first component: half of ten columns, a tenth of a thousand.
    usual = 1.1 * columns ** (-1 / 3)
    if Outlook.of(job, rows, columns).lost / columns < usual:
        good = f" One that explains over {as_percent(prospect.kept)} should come out well."
        return (
            f"With {case}, a component that explains under about {as_percent(prospect.lost)} of "
            f"the variance will be lost in the noise.{good * (prospect.kept < 1)}{_BOUNDS_HELP}"
        ), False
    needed = rows
    while Outlook.of(job, needed, columns).kept / columns > usual:
        needed = math.ceil(1.1 * needed)
    return (
        f"too few rows: with {case}, expect nothing but noise. A component that explains "
        f"{as_percent(usual)} of the variance would need about {float(f'{needed:.2g}'):,.0f} "
        "rows. Use more rows, fewer --columns or a larger --epsilon."
    ), True


def as_percent(part: float) -> str:
    return f"{float(f'{100 * part:.2g}'):g}%"


def if_it_were_private(job: Job, rows: int | None, columns: int | None) -> Iterator[str]:
    """For a job without --epsilon. Where a size is not known, a few usual ones stand in."""
    privacy = Privacy(
        epsilon=_USUAL_EPSILON, colluders=min(len(job.sites) - 1, 1), releases=ReleasePlan()
    )
    settings = job.model_dump(include={"sites", "components", "nonzeros"})
    private = Job(
        **settings, algorithm=PRIVATE, privacy=privacy, secure_aggregation=len(job.sites) > 1
    )
    yield guarantee.on_membership(privacy, job.person)
    for own_rows in [rows] if rows else _USUAL_ROWS:
        for own_columns in [columns] if columns else _USUAL_COLUMNS:
            text = expectation(private, own_rows, own_columns)[0]
            yield text[0].upper() + text[1:].removesuffix(_BOUNDS_HELP)
