"""Running and auditing several algorithms on the same files, side by side."""

from collections.abc import Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from pathlib import Path

from fedsparse.attacks.report import page
from fedsparse.audits.folder import Evidence
from fedsparse.audits.own import audit_with
from fedsparse.launch.entrants import Entrant
from fedsparse.launch.local import Plan, launch
from fedsparse.launch.settings import Settings
from fedsparse.launch.workers import workers
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.server.custom import require_code
from fedsparse.stored import folders

# For methods that never converge: as many as the DR-ProxGT paper compares them at.
_INEXACT_ROUNDS = 600

Outcome = tuple[Result, page.Digest]


@dataclass(frozen=True)
class Trial:
    settings: Settings
    files: Mapping[str, Path]
    folder: Path
    shown: page.Shown

    def place(self, entrant: Entrant) -> Path:
        return self.folder / "runs" / entrant.name

    def job(self, entrant: Entrant, mu: float | None = None) -> Job:
        given = entrant.settings(self.settings, mu).given
        if not entrant.algorithm.converges:
            given = {"max_rounds": _INEXACT_ROUNDS} | given
        return Settings(given).job(list(self.files))

    def run(self, entrant: Entrant, mu: float | None, observer: Observer) -> Outcome:
        settings, files = self.settings, dict(self.files)
        plan = Plan(
            self.job(entrant, mu),
            files,
            self.place(entrant),
            settings.reading(),
            settings.start(),
            in_process=True,
            code=entrant.code(),
            reference=settings.reference,
        )
        result = launch(plan, observer).result
        audit = audit_with(plan.folder, Evidence(data=files), observer)
        return result, page.write_one_of_several(self.folder, entrant.name, audit, self.shown)


def compare(
    trial: Trial, entrants: Sequence[Entrant], observer: Observer, *, overwrite: bool
) -> dict[str, Outcome]:
    first, *rest = sorted(entrants, key=_turn)
    for entrant in entrants:
        require_code(trial.job(entrant), entrant.code())
    for entrant in entrants:
        folders.prepare(trial.place(entrant), resume=None, overwrite=overwrite)
    done = {first: trial.run(first, None, observer)}
    mu = done[first][0].mu or None
    with workers(len(rest)) as pool:
        running = {pool.submit(trial.run, entrant, mu, Observer()): entrant for entrant in rest}
        for future in as_completed(running):
            done[running[future]] = future.result()
            observer.progress(f"{len(done)} of {len(entrants)} algorithms run and attacked")
    return {entrant.name: done[entrant] for entrant in entrants}


def _turn(entrant: Entrant) -> tuple[bool, ...]:
    """The algorithm that learns most about the data goes first, and settles mu for the others."""
    algorithm = entrant.algorithm
    chooses_mu = algorithm.takes_penalty and not algorithm.users_own
    is_noisy = algorithm.noise == "schedule"
    return not algorithm.keeps_basis, not chooses_mu, is_noisy, algorithm.gossips
