"""The demo: its runs, their audits, and the story that the findings tell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.methods import least_squares, rare_values
from fedsparse.attacks.report import page, summary
from fedsparse.attacks.views.server import Transcript
from fedsparse.audits.folder import Evidence, audit_folder
from fedsparse.demo import breast_cancer, digits, genotypes, laboratories
from fedsparse.demo.sites import Sites
from fedsparse.in_process import fit_arrays
from fedsparse.launch.local import Plan, launch
from fedsparse.observer import Observer, Progress
from fedsparse.preparation import standardise
from fedsparse.protocol.guarantee import Privacy, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.results.conclude import Fit
from fedsparse.stored import folders

# The run that the story recommends is the folder's own; the others lie beneath it.
MAIN = "nystrom-protected"
_SMALL, _SMALL_PRIVATE = "digits-protected", "digits-private"
_WIDE, _WIDE_PRIVATE = "wide-protected", "wide-private"
_EPSILONS, _DRAWS = (0.3, 1, 3, 10), 5
# Lattice reduction would use up any time on the wide study, which is there to show membership.
_WIDE_SECONDS = 1
_PICTURES = 10
_CREDIT = (
    "The records shown are public: handwritten digits, by Alpaydin and Kaynak. The wide study is "
    "simulated. The other runs use the breast cancer data of Wolberg, Street and Mangasarian."
)


@dataclass(frozen=True)
class Told:
    fits: dict[str, Fit]
    digests: dict[str, page.Digest]
    story: list[str]
    report: Path


def tell(out: Path, observer: Observer, *, overwrite: bool) -> Told:
    small, tumours = digits.load_sites(), breast_cancer.load_sites()
    wide = genotypes.load_sites()
    studies = [
        (small, out / "data" / "digits", _small_jobs(small)),
        (wide, out / "data" / "wide", _wide_jobs(wide)),
        (tumours, out / "data", _jobs(tumours)),
    ]
    places = {n: out if n == MAIN else out / "runs" / n for *_, jobs in studies for n in jobs}
    for place in places.values():
        folders.prepare(place, resume=None, overwrite=overwrite)
    laboratories.save(out / "data" / "labs")
    fits, audits = {}, {}
    for sites, folder, jobs in studies:
        files, holdout = sites.save(folder)
        evidence = Evidence(list(files.values()), [holdout])
        if sites is wide:
            evidence = replace(evidence, record_seconds=_WIDE_SECONDS)
        for name, job in jobs.items():
            observer.notice(f"running and attacking {name}, with {len(files)} site processes")
            fits[name] = launch(Plan(job, files, places[name]), Progress(observer, name))
            audits[name] = audit_folder(places[name], evidence, Progress(observer, name))
    observer.notice("measuring what differential privacy costs")
    accuracy = _accuracy(tumours, fits["private"].result.job, fits[MAIN].loadings.values)
    results = {name: fit.result for name, fit in fits.items()}
    story, methods, gallery = _people(audits), _methods(audits), list(_gallery(audits))
    twice = _twice(wide, fits, audits)
    comparison = page.Comparison(results, story, methods, accuracy, gallery, _CREDIT, twice)
    shown = page.Shown(records=True)
    digests = {n: page.write_one_of_several(out, n, audit, shown) for n, audit in audits.items()}
    return Told(
        fits,
        digests,
        [*story, *(text for text, *_ in twice), *methods],
        page.write_comparison(out, digests, comparison),
    )


def _private(job: Job, sites: Sites) -> Job:
    privacy = Privacy(epsilon=3, colluders=1, bounds=sites.bounds, releases=ReleasePlan())
    return job.model_copy(update={"algorithm": "private", "privacy": privacy})


def _small_jobs(sites: Sites) -> dict[str, Job]:
    job = Job(sites=tuple(sites.tables), algorithm="nystrom", components=5, mu=0.3)
    return {_SMALL: job, _SMALL_PRIVATE: _private(job, sites)}


def _wide_jobs(sites: Sites) -> dict[str, Job]:
    job = Job(sites=tuple(sites.tables), algorithm="nystrom", components=2, nonzeros=(50,))
    return {_WIDE: job, _WIDE_PRIVATE: _private(job, sites)}


def _jobs(sites: Sites) -> dict[str, Job]:
    plain = Job(sites=tuple(sites.tables), mu=0.3, secure_aggregation=False)
    secure = plain.model_copy(update={"secure_aggregation": True})
    return {
        "manpg-ada": plain.model_copy(update={"algorithm": "manpg-ada"}),
        "dssal1": plain,
        "dssal1-protected": secure,
        MAIN: secure.model_copy(update={"algorithm": "nystrom"}),
        "private": _private(secure, sites),
    }


def _gallery(audits: Mapping[str, Audit]) -> Iterator[tuple[str, Array]]:
    rule = audits[_SMALL].public.rule
    samples = [s for s in audits[_SMALL].samples if s.finding.adversary == "server"]
    if not (rule and samples and samples[0].true is not None):
        return
    for caption, rows in (
        ("Ten true records. Each is a handwritten digit, and none was ever sent.", samples[0].true),
        ("The same records, rebuilt from the coordinator's ledger alone.", samples[0].rebuilt),
    ):
        whole = np.tile(rule.means, (len(rows), 1))
        whole[:, rule.scales != 0] = rows
        yield caption, whole
    private = audits[_SMALL_PRIVATE]
    (stage,) = least_squares.plain(Transcript(private.record).sums())
    noisy = private.public.rule
    assert noisy is not None
    # So small a study cannot bear all columns, so only some of each picture's pixels are guessed.
    guesses = np.zeros((_PICTURES, len(noisy.means)))
    for guess, j in zip(
        guesses, np.linspace(0, noisy.features - 1, _PICTURES, dtype=int), strict=True
    ):
        guess[noisy.scales != 0] = rare_values.guess(stage.estimate, j, noisy.rows)
    rebuilt = summary.unaided(private, "records").count
    yield (
        f"Under differential privacy the same attack rebuilds {rebuilt:g}. These are its guesses.",
        noisy.means + guesses * noisy.scales * np.sqrt(noisy.rows - 1),
    )


def _twice(
    sites: Sites, fits: Mapping[str, Fit], audits: Mapping[str, Audit]
) -> list[tuple[str, Array, Array]]:
    """The wide study, exact and private: what the attacks did, and everyone's scores and group."""
    table, told = np.vstack(list(sites.tables.values())), []
    study = f"a simulated study of {genotypes.PEOPLE} people and {genotypes.VARIANTS:,} variants"
    for name, lead in (
        (_WIDE, f"With exact sums, in {study}:"),
        (_WIDE_PRIVATE, "The same study with --epsilon 3:"),
    ):
        finish = fits[name].finish()
        scores = standardise.scores(table, finish.means, finish.scales, finish.loadings)
        found = [summary.unaided(audits[name], question) for question in ("records", "members")]
        text = " ".join([lead, *(answer.sentence for answer in found)])
        told.append((text, scores, genotypes.group_of_each(len(table))))
    return told


def _accuracy(sites: Sites, job: Job, exact: Array) -> list[tuple[float, float, float, float]]:
    assert job.privacy is not None
    tables = list(sites.tables.values())
    matrix = np.corrcoef(np.vstack(tables), rowvar=False)
    points = []
    for epsilon in _EPSILONS:
        privacy = job.privacy.model_copy(update={"epsilon": float(epsilon)})
        drawn = job.model_copy(update={"privacy": privacy})
        draws = (
            fit_arrays(drawn, tables, names=sites.columns).loadings.values for _ in range(_DRAWS)
        )
        kept = [float(np.vdot(z, matrix @ z) / np.vdot(exact, matrix @ exact)) for z in draws]
        points.append((float(epsilon), min(kept), float(np.median(kept)), max(kept)))
    return points


def _people(audits: Mapping[str, Audit]) -> list[str]:
    """Told from the findings, so that it cannot claim what did not happen."""
    small, large = (summary.unaided(audits[name], "records") for name in (_SMALL, MAIN))
    return [
        "In a small study the sites masked their totals, so that only their sum could be read. "
        + small.sentence,
        f"A study of many people and few columns was run in the same way. {large.sentence}",
        "Only differential privacy (--epsilon), which adds noise, limits what anyone can learn "
        "about one person. It costs accuracy. Without it, the coordinator must be someone who may "
        "see the data.",
    ]


def _methods(audits: Mapping[str, Audit]) -> list[str]:
    def tally(run: str, *attacks: str) -> str:
        found = [f for f in audits[run].findings if f.site and f.adversary == "server"]
        fallen = {f.site for f in found if f.attack in attacks and f.verdict == "recovered"}
        return f"{len(fallen)} of {len(audits[run].public.job.sites)}"

    every = ("least-squares", "low-rank", "state-replay")
    return [
        "With no protection, under ManPG-Ada, the coordinator rebuilds detailed summaries of "
        f"{tally('manpg-ada', 'least-squares')} sites by least squares.",
        f"DSSAL1 was designed against that attack, which rebuilds "
        f"{tally('dssal1', 'least-squares')}. "
        f"Replaying each site's private state rebuilds {tally('dssal1', 'state-replay')}.",
        f"With secure aggregation the same attacks rebuild {tally('dssal1-protected', *every)}. "
        "But DSSAL1's sums still depend on each site separately, so this is not a pass.",
        f"Under nystrom they rebuild {tally(MAIN, *every)}, and its sums depend on the pooled "
        "data alone.",
    ]
