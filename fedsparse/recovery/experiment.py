"""The experiment: run each algorithm, and attack the ledger that it leaves."""

import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, replace
from pathlib import Path

from fedsparse.algorithms.base import IterateLog
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.views.peers import PeerTranscript
from fedsparse.attacks.views.view import Public, View
from fedsparse.audits.folder import transcript_of, truth_of
from fedsparse.audits.own import as_attacks
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.extensions.code import Code
from fedsparse.extensions.guard import CodeError
from fedsparse.launch.entrants import Entrant
from fedsparse.launch.local import Plan, launch
from fedsparse.launch.settings import Settings
from fedsparse.launch.workers import workers
from fedsparse.observer import Observer, Progress
from fedsparse.preparation import adjusting, steps
from fedsparse.protocol.catalogue import RECOMMENDED
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.recovery.curves import Curves, measure, set_up_rounds
from fedsparse.stored.checkpoint import Checkpoint
from fedsparse.stored.loadings import Loadings
from fedsparse.text import counted
from fedsparse.verification.verify import verify

LEDGERS = "ledgers"
ROUNDS = 300
"""Ours are cut off here, unless the user says otherwise. Attacks succeed long before."""


@dataclass(frozen=True)
class Case:
    """One run."""

    entrant: Entrant
    secure: bool = False
    asked_for: bool = True
    """If not, it is left out where it cannot take the data or the options."""

    @property
    def name(self) -> str:
        suffixed = self.secure and self.entrant.algorithm.noise != "schedule"
        return self.entrant.name + "+secure-sums" * suffixed


@dataclass(frozen=True)
class Experiment:
    settings: Settings
    files: Mapping[str, Path]
    site: str
    """Whose matrix is attacked."""
    folder: Path
    attacks: Sequence[str]
    """The user's own, as the command's arguments name them."""
    code_seconds: float
    start: Loadings | None = None

    def job(self, case: Case) -> Job:
        # A user's algorithm gives its loadings only when it returns, so it cannot be cut off.
        limit = {} if case.entrant.reference else {"max_rounds": ROUNDS}
        given = limit | self.settings.given | {"secure_aggregation": case.secure}
        return case.entrant.settings(Settings(given), None).job(list(self.files))

    def with_one_mu(self, observer: Observer) -> "Experiment":
        """If none was given, the algorithm that learns most about the data chooses it for all."""
        if self.settings.given.get("mu") is not None:
            return self
        plan = self._plan(Case(Entrant(RECOMMENDED)), "choosing-mu")
        mu = launch(plan, Progress(observer, "choosing mu")).result.mu
        shutil.rmtree(plan.folder)
        return replace(self, settings=Settings(self.settings.given | {"mu": mu, "sparsity": None}))

    def _plan(self, case: Case, place: str) -> Plan:
        return Plan(
            self.job(case),
            dict(self.files),
            self.folder / "runs" / place,
            self.settings.reading(),
            # The example's start comes from the data, and so must not steer a private run.
            self.settings.start() if case.entrant.algorithm.noise == "schedule" else self.start,
            in_process=True,
            code=case.entrant.code(),
            reference=self.settings.reference,
        )

    def run(self, case: Case) -> list[Curves]:
        """Only the ledger that is attacked is kept. All parties' would take gigabytes."""
        plan, log = self._plan(case, case.name), IterateLog()
        fit, job = launch(plan, log), plan.job
        kept = self.folder / LEDGERS / case.name
        truth, views = self._views(plan)
        assert truth.public.rule is not None
        loadings = fit.loadings.values[truth.public.rule.scales != 0]
        iterates = {k - set_up_rounds(job): z for k, z in log.by_round.items()}
        if job.privacy:
            # It has loadings only after its last release.
            iterates = {views[0].exchanges[-1].round: loadings}
        own = as_attacks([Code.of(attack, self.code_seconds) for attack in self.attacks])
        name, mu = case.entrant.name, fit.result.mu
        found = [measure(name, view, truth, mu, iterates or {0: loadings}, own) for view in views]
        kept.parent.mkdir(exist_ok=True)
        self._attacked_ledger(plan).rename(kept)
        shutil.rmtree(plan.folder)
        return found

    def _attacked_ledger(self, plan: Plan) -> Path:
        """Only the server's has the sums."""
        return plan.folder / SERVER if plan.job.secure_aggregation else plan.site_folder(self.site)

    def _views(self, plan: Plan) -> tuple[Truth, list[View]]:
        transcript = transcript_of(verify(self._attacked_ledger(plan)))
        truth = _truth(plan, transcript.public)
        if isinstance(transcript, PeerTranscript):
            return truth, [transcript.view(self.site)]
        if plan.job.privacy:
            return truth, [transcript.sums()]
        sums = [transcript.sums()] if plan.job.secure_aggregation else []
        return truth, [transcript.site_to_server(self.site), *sums]


def _truth(plan: Plan, public: Public) -> Truth:
    """Each site's rows, prepared as that site prepared them."""
    tables = {}
    for site, path in plan.files.items():
        table = steps.renamed(read_table(path, plan.reading), plan.job, Observer(), partly=True)
        memories = [Checkpoint.load(plan.site_folder(site))]
        offer = steps.repeat(table, public.columns, plan.job, memories, Observer())
        tables[site] = adjusting.as_adjusted(offer, public.columns, plan.job, public.rule)
    return truth_of(public, tables, [])


def conduct(
    experiment: Experiment, cases: Sequence[Case], observer: Observer
) -> tuple[list[Curves], list[str]]:
    """The curves in the order of the cases, and why any were left out."""
    # The first runs alone, so that a fault in the files or in the user's code shows at once.
    first, *rest = sorted(cases, key=lambda case: case.entrant.reference is None)
    observer.notice(f"running and attacking {counted(len(cases), 'run')}, on all sites' messages")
    done, left_out = {first: experiment.run(first)}, list[str]()

    def announce(case: Case) -> None:
        observer.notice(f"[{len(done) + len(left_out)}/{len(cases)}] {case.name}")

    announce(first)
    with workers(len(rest)) as pool:
        running = {pool.submit(experiment.run, case): case for case in rest}
        for future in as_completed(running):
            case = running[future]
            try:
                done[case] = future.result()
            except InputError as error:
                if case.asked_for or isinstance(error, CodeError):
                    raise
                left_out.append(f"{case.name} was left out. {error}")
            announce(case)
    return [curves for case in cases for curves in done.get(case, ())], left_out
