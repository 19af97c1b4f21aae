"""Writing report.html and audit.json."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from fedsparse import __version__
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.arrays import Array, nonzero_by_size
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import VERDICTS, Adversary, Finding, Findings
from fedsparse.attacks.report import decision, figures, summary, wording
from fedsparse.attacks.report.closeout import CloseOut
from fedsparse.attacks.report.known import Known
from fedsparse.colours import COLOURS
from fedsparse.describing.changes import in_brief
from fedsparse.ledger.inventory import inventory
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.storage import write_json, write_whole
from fedsparse.text import percent, printable, shortened, size

PICTURE = "compare.png"
_SHOWN_LOADINGS = 8
# These keep the pages before the appendix few. It and audit.json hold everything.
_SHOWN_PANELS, _SHOWN_SITES = 6, 12
_SHOWN_RECORDS, _SHOWN_COLUMNS = 3, 14


@dataclass(frozen=True)
class Shown:
    """What a report may show beyond the findings."""

    matrices: bool = True
    records: bool = False


@dataclass(frozen=True)
class Comparison:
    """What a report on several runs has besides their audits."""

    results: Mapping[str, Result]
    story: Sequence[str] = ()
    methods: Sequence[str] = ()
    """The story's technical part, which stays off the first page."""
    accuracy: Sequence[tuple[float, float, float, float]] = ()
    """The variance that private loadings keep: an epsilon, and its least, median and most."""
    gallery: Sequence[tuple[str, Array]] = ()
    """Rows of square images, each with its caption."""
    credit: str = ""
    scores: Sequence[tuple[str, Array, Array]] = ()
    """Runs of one study side by side: a caption, the people's scores, and their groups."""


@dataclass(frozen=True)
class Digest:
    """What a report on several runs needs of one audit. It is small, and holds no ledger."""

    stored: Findings
    run: dict[str, Any]
    gravity: tuple[int, int, float]

    @property
    def unaided(self) -> Sequence[summary.Answer]:
        """On records, on who took part, and on a single site."""
        answers: Sequence[summary.Answer] = self.run["unaided"]
        return answers

    @property
    def leak(self) -> str:
        """The gravest thing learned without other sites' help: a key of `figures.LEAKS`."""
        records, _, site = self.unaided
        if records.verdict in ("recovered", "partly-recovered"):
            return "records"
        return site.verdict if site.verdict in figures.LEAKS else "inconclusive"


def write_report(folder: Path, audit: Audit, shown: Shown) -> Path:
    """Both files go in `folder`/audit. Returns the page's path."""
    write_json(folder / "audit" / "audit.json", _stored(audit, None))
    own = CloseOut.of(audit)
    path, template = folder / "audit" / "report.html", "closeout.html" if own else "report.html"
    return write_page(path, template, run=_describe(audit, shown), own=own)


def write_one_of_several(folder: Path, label: str, audit: Audit, shown: Shown) -> Digest:
    run = _describe(audit, shown)
    write_page(folder / "audit" / "runs" / f"{label}.html", "report.html", run=run, own=None)
    kept = {
        name: run[name]
        for name in ("protection", "decision", "headline", "table", "ran", "warnings")
    }
    kept["unaided"] = [summary.unaided(audit, q) for q in ("records", "members", "site")]
    return Digest(_stored(audit, label), kept, summary.gravest_answer(audit).gravity)


def write_comparison(folder: Path, digests: Mapping[str, Digest], comparison: Comparison) -> Path:
    """One short page on all the runs, which links to each one's full report."""
    parts = [digest.stored for digest in digests.values()]
    stored = Findings(
        findings=tuple(finding for part in parts for finding in part.findings),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        ledgers={name: value for part in parts for name, value in part.ledgers.items()},
    )
    write_json(folder / "audit" / "audit.json", stored)
    results = comparison.results
    costs = [(n, results[n].rounds, results[n].converged, d.leak) for n, d in digests.items()]
    write_whole(folder / PICTURE, picture := figures.rounds_against_leaks(costs))
    return write_page(
        folder / "audit" / "report.html",
        "comparison.html",
        runs={label: digest.run for label, digest in digests.items()},
        worst=min(digests, key=lambda label: digests[label].gravity),
        comparison=comparison,
        accuracy=figures.accuracy_curve(comparison.accuracy) if comparison.accuracy else None,
        gallery=[(text, figures.images(rows)) for text, rows in comparison.gallery],
        scores=[(text, figures.groups(*people)) for text, *people in comparison.scores],
        picture=figures.address("png", picture),
    )


def _stored(audit: Audit, label: str | None) -> Findings:
    study, ledgers = audit.record.study, audit.record.ledgers
    return Findings(
        format_version=2 if study else 1,
        study=study.fingerprint if study else None,
        findings=tuple(finding.having(run=label) for finding in audit.findings),
        warnings=tuple(audit.warnings),
        ledgers={f"{label}/{n}" if label else n: book.fingerprint for n, book in ledgers.items()},
    )


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {
        "size": size,
        "figure": _figure,
        "percent": percent,
        "shortened": shortened,
    }
    environment.globals |= {
        "words": wording,
        "questions": summary.QUESTIONS,
        "key_to": summary.key_to,
        "harm_of": summary.harm_of,
        "in_brief": in_brief,
        "version": __version__,
    }
    return environment


def write_page(path: Path, template: str, **values: Any) -> Path:
    write_whole(path, _templates().get_template(template).render(**values).encode())
    return path


def _figure(value: float | None) -> str:
    return "" if value is None else "> 1000" if value > 1000 else f"{value:.2g}"


def _describe(audit: Audit, shown: Shown) -> dict[str, Any]:
    known = Known.of_run(audit)
    return {
        "job": audit.public.job,
        "protection": wording.protection(audit.public.job),
        "headline": summary.headline(audit),
        "decision": decision.decide(audit.public.job, audit, under_study=bool(audit.record.study)),
        "parties": wording.parties(audit.public.job),
        "purpose": audit.record.study.purpose if audit.record.study else "",
        "benefit": list(decision.outcome(audit, known)),
        "doubts": list(decision.doubts(audit)),
        "table": summary.table(audit),
        "ran": wording.what_was_run(audit, known),
        "study": wording.the_study(audit),
        "left": wording.what_left(audit),
        "bound": wording.beside_the_bound(audit),
        "untested": list(wording.not_tested(audit)),
        "advice": list(wording.advice(audit)),
        "warnings": audit.warnings,
        "self_checked": any(f.basis == "self-check" for f in audit.findings),
        "scored": any(f.basis == "data" for f in audit.findings),
        "sample": _sample(audit) if shown.records else None,
        "findings": [f for f in audit.findings if f.verdict != "not-applicable"],
        "skipped": dict.fromkeys(
            (f.attack, f.note) for f in audit.findings if f.verdict == "not-applicable"
        ),
        "graph": _graph(audit.public.job),
        "charts": list(_charts(audit))[:_SHOWN_PANELS],
        "pictures": list(_pictures(audit, shown))[:_SHOWN_PANELS],
        "sent": _sent(audit),
        "components": list(_components(audit)),
        "ledgers": audit.record.ledgers,
    }


def _graph(job: Job) -> dict[str, Any] | None:
    if job.peers is None:
        return None
    graph = Graph(len(job.sites), job.peers.edges)
    return {"image": figures.graph(graph.size, graph.edges), "gap": graph.spectral_gap}


def _sent(audit: Audit) -> list[dict[str, Any]]:
    """Sites that sent the same amounts share a table."""
    groups: dict[object, dict[str, Any]] = {}
    for site in audit.public.job.sites:
        items = inventory(audit.record.sent_by(site), audit.record.requests)
        if items[-1].messages:
            group = groups.setdefault(
                tuple((item.kind, item.field, item.values) for item in items),
                {"sites": [], "fields": items},
            )
            group["sites"].append((site, sum(item.size for item in items)))
    return list(groups.values())


def _charts(audit: Audit) -> Iterator[dict[str, Any]]:
    sites = list(audit.public.job.sites)
    groups: dict[tuple[Adversary, str], list[Finding]] = {}
    for finding in sorted(audit.findings, key=lambda f: VERDICTS.index(f.verdict)):
        plotted = finding.roc or (finding.curve and finding.adversary not in ("reader", "site"))
        if plotted and finding.adversary in ("server", "neighbours", "reader", "site"):
            groups.setdefault((finding.adversary, finding.attack), []).append(finding)
    for (adversary, attack), found in groups.items():
        series = [
            figures.Series(
                f.site or "all sites together",
                COLOURS[sites.index(f.site) % 6 if f.site else -1],
                f.roc or f.curve,
                f.baseline_error,
            )
            for f in found[:_SHOWN_SITES]
        ]
        measure = "error" if all(f.basis == "data" for f in found) else "error in the self-check"
        image = (
            figures.roc_curves(series) if found[0].roc else figures.error_curves(series, measure)
        )
        title = f"{wording.ADVERSARY_WORDS[adversary]}: {attack}"
        yield {"title": title, "image": image, "series": series}


def _labels(audit: Audit) -> list[str]:
    known = audit.public.job.labels
    return [known.get(name, name) for name in audit.public.columns]


def _sample(audit: Audit) -> dict[str, Any] | None:
    """Of the attack that rebuilt most."""
    sample = max(audit.samples, key=lambda each: each.finding.records or 0, default=None)
    if sample is None or audit.public.rule is None:
        return None
    labels = _labels(audit)
    names = [labels[j] for j in np.flatnonzero(audit.public.rule.scales)]
    rows = [
        (label, table[k, :_SHOWN_COLUMNS])
        for k in range(min(len(sample.rebuilt), _SHOWN_RECORDS))
        for label, table in ((f"true {k + 1}", sample.true), (f"rebuilt {k + 1}", sample.rebuilt))
        if table is not None
    ]
    # Rounded, or a zero would show as the rounding error that it holds.
    values, scales = np.array([row for _, row in rows]).T, audit.public.rule.scales
    values[np.abs(values) < 1e-9 * scales[scales != 0][:_SHOWN_COLUMNS, None]] = 0
    return {
        "finding": sample.finding,
        "heads": [label for label, _ in rows],
        "lines": list(zip(names, values.tolist(), strict=False)),
        "columns": len(names),
    }


def _pictures(audit: Audit, shown: Shown) -> Iterator[dict[str, Any]]:
    # The picture of a matrix that gives up records could show them.
    leaks = {f.site for f in audit.findings if f.target == "record" and f.leaks}
    for picture in audit.pictures.values() if shown.matrices else ():
        if picture.site in leaks and not shown.records:
            continue
        limit = float(np.abs(picture.recovered).max())
        yield {
            "site": picture.site,
            "attack": picture.attack,
            "features": len(picture.recovered),
            "recovered": figures.heat_map(picture.recovered, limit),
            "true": None if picture.true is None else figures.heat_map(picture.true, limit),
        }


def _components(audit: Audit) -> Iterator[dict[str, Any]]:
    finish, labels = audit.public.finish, _labels(audit)
    if finish is None:
        return
    for k, column in enumerate(finish.loadings.T):
        used = nonzero_by_size(column)
        terms = [(labels[j], float(column[j])) for j in used[:_SHOWN_LOADINGS]]
        intervals = finish.explained_variance_interval
        yield {
            "share": float(finish.explained_variance_ratio[k]),
            "interval": intervals[k] if k < len(intervals) else None,
            "is_noise": k + 1 in finish.noise_components,
            "terms": terms,
            "used": len(used),
            "of": len(column),
        }
