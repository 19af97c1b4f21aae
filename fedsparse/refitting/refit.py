"""From a recorded run and another job to a new result, and its folder."""

from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from fedsparse.algorithms.base import MakeSolver
from fedsparse.algorithms.driver import Driver
from fedsparse.algorithms.gram import solver_on
from fedsparse.algorithms.model import Model
from fedsparse.arrays import from_triangle
from fedsparse.attacks.views.releases import read_releases
from fedsparse.attacks.views.view import View
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.planning.reference import comparing
from fedsparse.planning.released import Released
from fedsparse.preparation.prepared import Prepared, align_job
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query
from fedsparse.protocol.session import Count, Release
from fedsparse.protocol.solving import SendGram
from fedsparse.refitting import noise_marks
from fedsparse.refitting.recorded import Recorded
from fedsparse.resources.feasibility import check_feasible
from fedsparse.results.conclude import Fit
from fedsparse.results.finished import notes_on_reading
from fedsparse.server import noisy_matrix
from fedsparse.stored import result_file, table1
from fedsparse.verification.agreement import COSTS

# These do not depend on the lists. The costs are those of getting the sums.
_OF_THE_RUN = ("n_samples", "mean_errors", "scale_errors", "seconds", *COSTS)
# These depend on how the loadings were asked for, and all the rest only on the loadings.
_OF_THE_SOLVING = ("job", "mu", "objective", "residual", "converged", "stop_reason")
_ROUNDING = 1e-9


class _Nobody:
    rounds = 0

    def ask(self, query: Query[Any], /) -> NoReturn:
        raise AssertionError(f"a refit has nobody to ask for {query.kind}")


def require_new(out: Path, folder: Path) -> None:
    if out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"A refit leaves {folder} unchanged. Give --out a new folder outside it.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is not an empty folder. Give --out a new one.")


def refit(run: Recorded, job: Job, out: Path, observer: Observer) -> Fit:
    # The run may have had a --start, or another release's solver, so its own job is not solved.
    fit = run.fit if job == run.fit.result.job else _solved(run, job, observer)
    result = fit.result.model_copy(update={"refit_of": run.fingerprint})
    fit = Fit(result.model_copy(update={"format_version": result.since}), fit.loadings)
    notes_on_reading(run.folder, fit.loadings).save(out)
    table1.copy(run.folder, out)
    result_file.save(out, fit.result, fit.loadings)
    return fit


def _solved(run: Recorded, job: Job, observer: Observer) -> Fit:
    own = run.fit
    released = read_releases(run.sums).released if job.capabilities.noise == "schedule" else None
    prepared, solver = _problem(run.sums, released, job)
    driver = Driver(solver, _Nobody(), align_job(job, prepared), prepared.variances, observer)
    fit = Fit.of(driver.run(None), prepared, job)
    z, run_z = fit.loadings.values, own.loadings.values
    for warning in prepared.mostly_gaps(z):
        observer.warning(warning)
    if z.shape == run_z.shape and np.allclose(z, run_z, rtol=_ROUNDING, atol=0):
        return _with(own, {name: getattr(fit.result, name) for name in _OF_THE_SOLVING})
    if released:
        fit, measured = fit.marking(released), released.rule.scales != 0
        marks = noise_marks.inherited(
            z[measured], run_z[measured], own.result.noise_components, released.factor
        )
        # If the run's own components reached into the noise, further ones are weaker still.
        added = range(run_z.shape[1] + 1, job.components + 1) if own.result.noise_components else ()
        marked = sorted({*marks, *added, *fit.result.noise_components})
        fit = _with(fit, {"noise_components": tuple(marked)})
        if job.reference:
            fit = fit.owing(comparing.shares(released, z))
        if released.is_narrowed:
            observer.warning(
                "the run measured closely only the columns that promised most for its own lists. "
                "A new run with these options may find better lists, above all if they are "
                "longer, but it would spend more of the budget."
            )
    return _with(fit, {name: getattr(own.result, name) for name in _OF_THE_RUN})


def _problem(sums: View, released: Released | None, job: Job) -> tuple[Prepared, MakeSolver]:
    names, rule = sums.public.columns, sums.public.rule
    assert rule is not None
    if released and job.components > (held := released.factor.shape[1]):
        raise InputError(
            f"The run's releases hold only {held} direction(s), so they cannot give "
            f"{job.components} components. Pass --components {held} or fewer, or make a new run."
        )
    check_feasible(job, rule.features, None if job.privacy else rule.rows)
    if released:
        return noisy_matrix.of_releases(released, job, names)
    if moments := sums.first(Release):
        return noisy_matrix.of_one_release(moments, job, names)
    totals, whole = sums.first(Count), sums.first(SendGram)
    if not (totals and whole):
        raise InputError("The run ended before the sites sent their matrices. Run it again.")
    matrix = from_triangle(whole.triangle)
    prepared = Prepared(names, rule, np.diag(matrix), totals.counts)
    return prepared, solver_on(Model.from_matrix(matrix, job.components))


def _with(fit: Fit, changes: dict[str, Any]) -> Fit:
    return Fit(fit.result.model_copy(update=changes), fit.loadings)
