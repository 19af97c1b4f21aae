"""fedsparse demo"""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from itertools import count
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.audit import Audit
from fedsparse.auditing import Evidence, audit_folder
from fedsparse.cli.compare import tabulate
from fedsparse.cli.terminal import Terminal, say, summarise
from fedsparse.demo import breast_cancer
from fedsparse.federation import fit_arrays
from fedsparse.launch.local import Plan, launch
from fedsparse.observer import Progress
from fedsparse.protocol.job import Job, Privacy
from fedsparse.runs import folders

_EPSILONS = (1, 3, 10, 30, 100, 300)
_PROTECTED = "nystrom-protected"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new fedsparse-demo")
    parser.add_argument("--overwrite", action="store_true", help="delete an earlier demo's runs")


def execute(arguments: Namespace) -> int:
    from fedsparse.attacks.report import page

    fresh = (Path("fedsparse-demo" + f"-{n}" * (n > 1)) for n in count(1))
    out: Path = arguments.out or next(path for path in fresh if not path.exists())
    sites = breast_cancer.load_sites()
    jobs = _jobs(sites)
    # The run that the story recommends is the folder's own; the others lie beneath it.
    places = {name: out if name == _PROTECTED else out / "runs" / name for name in jobs}
    for place in places.values():
        folders.prepare(place, resume=False, overwrite=arguments.overwrite)
    files, holdout = sites.save(out / "data")
    evidence, fits, audits = Evidence(list(files.values()), [holdout]), {}, {}
    with Terminal() as terminal:
        for name, job in jobs.items():
            terminal.notice(f"running and attacking {name}, with {len(files)} site processes")
            fits[name] = launch(Plan(job, files, places[name]), Progress(terminal, name))
            audits[name] = audit_folder(places[name], evidence, Progress(terminal, name))
        terminal.notice("measuring what differential privacy costs")
        accuracy = _accuracy(sites, jobs["gram-private"], fits[_PROTECTED].loadings.values)
        results = {name: fit.result for name, fit in fits.items()}
        story = _story(audits)
        path = page.write_report(out, audits, comparison=page.Comparison(results, story, accuracy))
    status = summarise(fits[_PROTECTED], out)
    say()
    tabulate(out, audits, results)
    say()
    for step in story:
        say(f"- {step}")
    say(f"Report: {path}")
    return status


def _jobs(sites: breast_cancer.Sites) -> dict[str, Job]:
    plain = Job(sites=tuple(sites.tables), mu=0.3, secure_aggregation=False)
    secure = plain.model_copy(update={"secure_aggregation": True})
    privacy = Privacy(epsilon=3, colluders=1, bounds=sites.bounds())
    return {
        "manpg-ada": plain.model_copy(update={"algorithm": "manpg-ada"}),
        "dssal1": plain,
        "dssal1-protected": secure,
        _PROTECTED: secure.model_copy(update={"algorithm": "nystrom"}),
        "gram-private": secure.model_copy(update={"algorithm": "gram", "privacy": privacy}),
    }


def _accuracy(sites: breast_cancer.Sites, job: Job, exact: Array) -> list[tuple[float, float]]:
    assert job.privacy is not None
    tables = list(sites.tables.values())
    matrix = np.corrcoef(np.vstack(tables), rowvar=False)
    points = []
    for epsilon in _EPSILONS:
        privacy = job.privacy.model_copy(update={"epsilon": float(epsilon)})
        found = fit_arrays(job.model_copy(update={"privacy": privacy}), tables, names=sites.columns)
        z = found.loadings.values
        points.append(
            (float(epsilon), float(np.vdot(z, matrix @ z) / np.vdot(exact, matrix @ exact)))
        )
    return points


def _story(audits: Mapping[str, Audit]) -> list[str]:
    """Told from the findings, so that it cannot claim what did not happen."""

    def tally(run: str, *attacks: str) -> str:
        found = [f for f in audits[run].findings if f.site and f.adversary == "server"]
        fallen = {f.site for f in found if f.attack in attacks and f.verdict == "recovered"}
        return f"{len(fallen)} of {len(audits[run].public.job.sites)}"

    every = ("least-squares", "low-rank", "state-replay")
    return [
        "Under ManPG-Ada, a server that only reads the messages rebuilds the matrices of "
        f"{tally('manpg-ada', 'least-squares')} sites by least squares.",
        f"DSSAL1 was designed against that attack, which rebuilds "
        f"{tally('dssal1', 'least-squares')}. "
        f"Replaying each site's private state rebuilds {tally('dssal1', 'state-replay')}.",
        f"With secure aggregation the same attacks rebuild {tally('dssal1-protected', *every)}. "
        "But DSSAL1's sums still depend on each site separately, so this is not a pass.",
        f"Under nystrom they rebuild {tally(_PROTECTED, *every)}, and its sums provably depend on "
        "the pooled data alone. The server still learns the pooled matrix.",
        "Only differential privacy limits what that says about one person, at a cost in accuracy.",
    ]
