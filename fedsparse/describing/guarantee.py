"""Rho, epsilon, and what they mean for one person.

A run is rho-zCDP (zero-concentrated differential privacy), and rho adds up over runs. OpenDP turns
a rho into the epsilon that users give. docs/private.md has the bound on chances.
"""

import math

from fedsparse.protocol.guarantee import Privacy
from fedsparse.trusted.noise import rho_of

FALSE_ALARMS = 0.01
"""The share of outsiders that a test for membership may flag wrongly."""
BLIND_GUESS = 1e-9
"""The chance of guessing a record without the run, for someone who knows little beforehand."""
# From here on, a test may pick out more participants than it misses.
_UNPROTECTED = 0.5


def chance_with(rho: float, chance_without: float) -> float:
    """The most that an event's chance can be with a person's row, given its chance without it.

    By Balle, Cherubin and Hayes (arXiv:2201.04845).
    """
    return math.exp(-(max(math.sqrt(-math.log(chance_without)) - math.sqrt(rho), 0) ** 2))


def picked_out(privacy: Privacy) -> float:
    """The largest share of participants that any test can find, on average."""
    return chance_with(rho_of(privacy.epsilon, privacy.delta), FALSE_ALARMS)


def protects_membership(privacy: Privacy) -> bool:
    return picked_out(privacy) < _UNPROTECTED


def in_100(privacy: Privacy) -> str:
    return in_100_at(rho_of(privacy.epsilon, privacy.delta))


def in_100_at(rho: float) -> str:
    """Rounded up, as it is a limit."""
    people = 100 * chance_with(rho, FALSE_ALARMS)
    return f"{math.ceil(10 * people) / 10:g}" if people < 10 else str(math.ceil(people))


def rebuilt_once_in(privacy: Privacy) -> str:
    """The odds of rebuilding a record that could be guessed once in a billion, rounded down."""
    odds = 1 / chance_with(rho_of(privacy.epsilon, privacy.delta), BLIND_GUESS)
    step = 10 ** max(math.floor(math.log10(odds)) - 1, 0)
    return f"1 in {math.floor(odds / step) * step:,}"


def unit(person: str | None) -> str:
    """What the guarantee is for, given the job's --person."""
    return "row" if person is None else f"person, with all their rows (those of one {person!r})"


def _condition(person: str | None) -> str:
    if person is None:
        return "each person has one row"
    return f"each person is at one site, with one {person!r} that is theirs alone"


def on_membership(privacy: Privacy, person: str | None) -> str:
    test = "a test that wrongly flags 1 outsider in 100"
    if not protects_membership(privacy):
        return (
            f"At epsilon {privacy.epsilon:g}, membership is no longer protected: {test} may pick "
            f"out as many as {in_100(privacy)} participants in 100."
        )
    return (
        f"At epsilon {privacy.epsilon:g}, {test} can pick out at most {in_100(privacy)} "
        "participants in 100, on average. That holds for this run alone, and only if "
        f"{_condition(person)}."
    )


def on_rebuilding(privacy: Privacy) -> str:
    return (
        "If someone could guess a person's record only once in a billion tries, this run can raise "
        f"that chance to at most {rebuilt_once_in(privacy)}. Someone who knows more beforehand has "
        "a better chance."
    )
