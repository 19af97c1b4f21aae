"""How long a run will take over the links that it has."""

from fedsparse.observer import Observer
from fedsparse.protocol.catalogue import RECOMMENDED, capabilities
from fedsparse.protocol.job import Job

# The quickest of the first few rounds stands for all, as the very first has work of its own.
_TIMED_ROUNDS = 3
_WORTH_SAYING = 10.0
# Runs of one algorithm take from this share of its usual rounds to this many times them.
_FEWEST, _MOST = 0.5, 3.0


class Forecast:
    def __init__(self, job: Job, observer: Observer) -> None:
        self._job, self._observer = job, observer
        self._timed: list[float] = []

    def note(self, seconds: float, rounds: int) -> None:
        """After each round of the solving. It speaks once, and only of a run that is slow."""
        self._timed += [seconds] * (len(self._timed) <= _TIMED_ROUNDS)
        if len(self._timed) != _TIMED_ROUNDS:
            return
        job, each = self._job, min(self._timed)
        usual, left = job.capabilities.usual_rounds, job.round_limit - rounds
        least, most = (each * min(factor * usual, left) for factor in (_FEWEST, _MOST))
        if (least + most) / 2 < _WORTH_SAYING:
            return
        quicker = "Fewer --components or --columns would send less."
        if not job.capabilities.takes_nonzeros:
            theirs = capabilities(RECOMMENDED).usual_rounds + job.set_up_rounds
            quicker = (
                f"--algorithm {RECOMMENDED} solves the same problem in about {theirs} rounds, "
                f"which would take about {_duration(each * theirs)}."
            )
        self._observer.notice(
            f"a round trip to the sites takes {each:.2g} s, so this run will probably take from "
            f"{_duration(least)} to {_duration(most)}. {quicker}"
        )


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
