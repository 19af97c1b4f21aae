"""The algorithms that a command sets side by side: ours, and the user's own."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from fedsparse.extensions.algorithm import takes_mu
from fedsparse.extensions.code import Code, names_code, require_distinct
from fedsparse.extensions.guard import SECONDS
from fedsparse.launch.settings import Settings
from fedsparse.protocol.catalogue import CUSTOM, Algorithm, capabilities

_PRIVACY_OPTIONS = ("epsilon", "delta", "colluders", "bounds", "reference")


@dataclass(frozen=True)
class Entrant:
    """It holds no function, so that it can be handed to a worker process."""

    name: str
    reference: str | None = None
    """FILE.py:NAME or MODULE:NAME, from the command's own arguments."""
    seconds: float = SECONDS

    @classmethod
    def of(cls, given: str, seconds: float) -> Self:
        if names_code(given):
            return cls(Code.of(given, seconds).name, given, seconds)
        return cls(given)

    @property
    def algorithm(self) -> Algorithm:
        return capabilities(CUSTOM if self.reference else self.name)

    def code(self) -> Code | None:
        return Code.of(self.reference, self.seconds) if self.reference else None

    def settings(self, common: Settings, mu: float | None) -> Settings:
        """--epsilon and its options go only to an algorithm that cannot run without them."""
        given, code = common.given, self.code()
        if "epsilon" in given and self.algorithm.noise != "schedule":
            given = {key: value for key, value in given.items() if key not in _PRIVACY_OPTIONS}
        if code:
            given = given | {"sparsity": None}
            mu = mu if takes_mu(code) else 0
        return Settings(given).for_algorithm(self.algorithm.name, mu)


def entrants_of(listed: Iterable[str], seconds: float) -> list[Entrant]:
    entrants = [Entrant.of(given, seconds) for given in dict.fromkeys(map(str.strip, listed))]
    require_distinct((entrant.name for entrant in entrants), "algorithm")
    return entrants
