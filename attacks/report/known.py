"""The one record from which a page takes what it says of a study's size and cost."""

from dataclasses import dataclass
from typing import Literal, Self

from fedsparse.attacks.audit import Audit
from fedsparse.describing.guarantee import in_100_at
from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.job import Job
from fedsparse.trusted.account import Account

Origin = Literal["counted", "noisy", "coordinator", "site", "guessed"]

_ORIGINS: dict[Origin, str] = {
    "counted": "",
    "noisy": " (a count with noise in it)",
    "coordinator": " (the coordinator's figure, which this site cannot check)",
    "site": " (as this site's staff were told)",
    "guessed": " (a guess, that each site is as large as this one)",
}

_UNFINISHED = " One of them has not finished, so the proved limit is the budget itself."


@dataclass(frozen=True)
class Headcount:
    """The people at all sites together, and how that is known."""

    rows: int
    origin: Origin

    def __str__(self) -> str:
        rough = self.origin in ("noisy", "guessed")
        number = f"about {float(f'{self.rows:.2g}'):,.0f}" if rough else f"{self.rows:,}"
        return f"{number} people in all{_ORIGINS[self.origin]}"


@dataclass(frozen=True)
class Spending:
    """A site's privacy account before a study, in epsilon."""

    spent: float
    budget: float
    needed: float
    """By the earlier runs and this study together."""
    unfinished: bool
    rho: float
    """Of the earlier runs and this study together."""
    rho_of_budget: float

    @classmethod
    def before(cls, asked: Privacy, account: Account, budget: float) -> Self:
        epsilons = account.spent(), budget, account.needed_for(asked)
        rhos = account.limit(asked), account.rho_of_budget()
        return cls(*epsilons, account.has_unfinished_run(), *rhos)

    @property
    def together(self) -> str:
        """For the board's page, below the figure for this study alone."""
        past = "This would be its first private run."
        if self.spent:
            past = (
                "It has been in private runs before. With this one, they let someone name about "
                f"{in_100_at(self.rho)} in 100 participants at best."
            )
        capped = f" Its cap on all of them allows {in_100_at(self.rho_of_budget)} in 100."
        return (
            f"All this site's studies together: {past}{capped * (self.needed <= self.budget)} "
            "A study without noise has no limit, and is not counted."
        )

    def __str__(self) -> str:
        if not self.spent:
            return f"This site's account shows no earlier run, and its budget is {self.budget:g}."
        return (
            f"Earlier runs have spent {self.spent:.3g} of this site's budget of {self.budget:g}. "
            f"With this study they would come to {self.needed:g}.{_UNFINISHED * self.unfinished}"
        )


@dataclass(frozen=True)
class Known:
    job: Job
    columns: int
    people: Headcount | None
    """None where the page's writer is not told."""
    account: Spending | None = None
    """Only a site's review of a private study reads one."""

    @classmethod
    def of_run(cls, audit: Audit) -> Self:
        public, people = audit.public, None
        if public.rule and public.counted:
            people = Headcount(public.rule.rows, "noisy" if public.job.privacy else "counted")
        return cls(public.job, len(public.columns), people)
