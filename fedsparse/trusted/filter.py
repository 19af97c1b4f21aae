"""The privacy filter: each release takes a share of the run's rho, and the shares add up to 1.

The server may choose each release from the earlier ones (Feldman and Zrnic, arXiv:2008.11193). The
filter sees requests and never rows, so all sites refuse alike. It has three presets:

- `gram` has one release, which takes all.
- The *fixed* schedule is one of the two sequences in the job.
- In the *adaptive* schedule, each request names its own share. The first request chooses it.
"""

from fractions import Fraction

from fedsparse.errors import ProtocolError
from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.job import ADAPTIVE_ROUNDS
from fedsparse.protocol.message import Message
from fedsparse.protocol.private import (
    ALL_PARTS,
    Clipped,
    SumProducts,
    SumRows,
    SumScores,
    SumSizes,
    SumSquares,
)
from fedsparse.protocol.session import Release
from fedsparse.trusted import noise

Schedule = tuple[tuple[type[Message], Fraction], ...]
"""Each release's kind, and its share."""

# Two rounds set the run up, and one closes it.
_MOST_ADAPTIVE_RELEASES = ADAPTIVE_ROUNDS - 3


def fixed_schedules(privacy: Privacy) -> list[Schedule]:
    if (plan := privacy.releases) is None:
        return [((Release, Fraction(1)),)]
    sums = [((SumRows, SumSizes)[k % 2], parts) for k, parts in enumerate(plan.sums)]
    square = [(SumSquares, sum(plan.products) + plan.scores)]
    products = [*((SumProducts, parts) for parts in plan.products), (SumScores, plan.scores)]
    return [
        tuple((kind, Fraction(parts, plan.parts)) for kind, parts in (*sums, *ending))
        for ending in (square, products)
    ]


class PrivacyFilter:
    def __init__(self, privacy: Privacy, *, may_adapt: bool) -> None:
        self.rho = noise.rho_of(privacy.epsilon, privacy.delta)
        """For the whole run."""
        self.spent = Fraction(0)
        """The share of it that is gone."""
        self.made = 0
        self.adaptive = False
        self.schedules = fixed_schedules(privacy)
        """Those that the releases so far agree with."""
        self._may_adapt = may_adapt

    def admit(self, request: Message) -> float:
        """The rho that this release may cost."""
        parts = request.parts if isinstance(request, Clipped) else 0
        if not self.made:
            self.adaptive = parts > 0
        if self.adaptive != (parts > 0):
            raise ProtocolError("that release is beyond the job's schedule")
        share = self._named_share(parts) if self.adaptive else self._fixed_share(request)
        if self.spent + share > 1:
            raise ProtocolError("that release would take more than is left of the run's rho")
        self.spent += share
        self.made += 1
        return self.rho * float(share)

    @property
    def releases_left(self) -> int:
        return _MOST_ADAPTIVE_RELEASES - self.made

    def _named_share(self, parts: int) -> Fraction:
        if not self._may_adapt:
            raise ProtocolError("this site allows only the fixed schedule of releases")
        if self.releases_left <= 0:
            raise ProtocolError("that release would leave no round for the result")
        return Fraction(parts, ALL_PARTS)

    def _fixed_share(self, request: Message) -> Fraction:
        unfinished = [each for each in self.schedules if len(each) > self.made]
        self.schedules = [each for each in unfinished if each[self.made][0] is type(request)]
        if not self.schedules:
            raise ProtocolError("that release is beyond the job's schedule")
        return self.schedules[0][self.made][1]
