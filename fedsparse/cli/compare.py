"""fedsparse compare"""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path

from fedsparse.algorithms.registry import PEER_METHODS, SERVER_ALGORITHMS
from fedsparse.attacks.audit import Audit
from fedsparse.auditing import Evidence, audit_folder
from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, say, say_table
from fedsparse.errors import InputError
from fedsparse.launch.local import Plan, launch
from fedsparse.launch.settings import Settings
from fedsparse.observer import Progress
from fedsparse.protocol.result import Result
from fedsparse.runs import folders
from fedsparse.runs.loadings import save_csv
from fedsparse.text import size


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="one table for each site")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the runs and the report")
    add("--overwrite", action="store_true", help="delete an earlier comparison's runs")
    exact = ",".join([*SERVER_ALGORITHMS, *PEER_METHODS])
    add("--algorithms", metavar="LIST", default=exact, help="default: all but private")
    add("--no-matrices", action="store_true", help="show no site's matrix, for wider circulation")
    add("--in-process", action="store_true", help="accepted for symmetry: these runs always are")
    options.add_job_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    from fedsparse.attacks.report import page

    settings, files = Settings.of(arguments), folders.name_sites(arguments.files)
    if "algorithm" in arguments or "epsilon" in settings.given:
        raise InputError("compare takes --algorithms LIST, and neither --algorithm nor --epsilon.")
    if "nonzeros" in settings.given:
        raise InputError("compare runs every algorithm at one mu. Drop --nonzeros.")
    # The algorithm that knows most about the data goes first, and settles mu for the others.
    names = dict.fromkeys(name.strip() for name in arguments.algorithms.split(","))
    order = sorted(names, key=lambda name: (name != "nystrom", name in PEER_METHODS))
    for name in order:
        settings.for_algorithm(name).job(list(files))
        folders.prepare(arguments.out / "runs" / name, resume=False, overwrite=arguments.overwrite)
    results: dict[str, Result] = {}
    audits: dict[str, Audit] = {}
    with Terminal() as terminal:
        for name in order:
            mu = next((result.mu for result in results.values() if result.mu), None)
            job = settings.for_algorithm(name, mu).job(list(files))
            folder = arguments.out / "runs" / name
            plan = Plan(job, files, folder, settings.reading(), settings.start(), in_process=True)
            observer = Progress(terminal, name) if results else terminal
            results[name] = launch(plan, observer).result
            audits[name] = audit_folder(folder, Evidence(data=arguments.files), observer)
        audits = {name: audits[name] for name in names}
        shown = page.Shown(matrices=not arguments.no_matrices)
        path = page.write_comparison(arguments.out, audits, page.Comparison(results), shown)
    tabulate(arguments.out, audits, results)
    say(f"Report: {path}")


def tabulate(folder: Path, audits: Mapping[str, Audit], results: Mapping[str, Result]) -> None:
    """Print one line a run, and keep the same in compare.csv."""
    from fedsparse.attacks.report import summary, wording

    heading = ("run", "protection", "mu", "objective", "converged", "rounds", "bytes_sent")
    stored: list[tuple[object, ...]] = [(*heading, "site_matrix", "records")]
    shown: list[tuple[object, ...]] = [
        (*heading[:-1], "sent", "a single site's matrix", "records rebuilt")
    ]
    for name, audit in audits.items():
        result, protection = results[name], wording.protection(audit.public.job)
        verdict = summary.unaided(audit, "site").verdict
        records = summary.unaided(audit, "records")
        course = (result.converged, result.rounds)
        stored.append(
            (
                name,
                protection,
                result.mu,
                result.objective,
                *course,
                result.bytes_sent,
                verdict,
                records.count,
            )
        )
        figures = (f"{result.mu:.3g}", f"{result.objective:.7g}", *course, size(result.bytes_sent))
        shown.append((name, protection, *figures, wording.VERDICT_WORDS[verdict], records.text))
    save_csv(folder / "compare.csv", stored)
    say_table(shown)
