"""Writing report.html and audit.json."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from fedsparse import __version__
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.arrays import nonzero_by_size
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import Finding, Findings, gravest
from fedsparse.attacks.report import figures, wording
from fedsparse.ledger.inventory import inventory
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.storage import write_json, write_whole
from fedsparse.text import printable, size

_SHOWN_LOADINGS = 10


@dataclass(frozen=True)
class Comparison:
    """What a report on several runs has besides their audits."""

    results: Mapping[str, Result]
    story: Sequence[str] = ()
    accuracy: Sequence[tuple[float, float]] = ()
    """The variance that private loadings keep, by epsilon."""


def write_report(
    folder: Path,
    audits: Mapping[str, Audit],
    *,
    matrices: bool = True,
    comparison: Comparison | None = None,
) -> Path:
    """Both files go in `folder`/audit. Returns the page's path."""
    several = len(audits) > 1
    stored = Findings(
        findings=tuple(
            finding.having(run=label if several else None)
            for label, audit in audits.items()
            for finding in audit.findings
        ),
        warnings=tuple(dict.fromkeys(w for audit in audits.values() for w in audit.warnings)),
        ledgers={
            f"{label}/{name}" if several else name: ledger.fingerprint
            for label, audit in audits.items()
            for name, ledger in audit.record.ledgers.items()
        },
    )
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {"size": size, "figure": _figure}
    runs = [_describe(label, audit, matrices) for label, audit in audits.items()]
    accuracy = comparison.accuracy if comparison else ()
    page = environment.get_template("report.html").render(
        runs=runs,
        comparison=comparison,
        accuracy=figures.accuracy_curve(accuracy) if accuracy else None,
        shows_matrices=any(run["pictures"] for run in runs),
        words=wording,
        version=__version__,
    )
    write_json(folder / "audit" / "audit.json", stored)
    write_whole(folder / "audit" / "report.html", page.encode())
    return folder / "audit" / "report.html"


def _figure(value: float | None) -> str:
    return "" if value is None else "> 1000" if value > 1000 else f"{value:.2g}"


def _describe(label: str, audit: Audit, matrices: bool) -> dict[str, Any]:
    on_sites = wording.site_findings(audit, "gram", "site-grams")
    verdict = gravest(on_sites)
    return {
        "label": label,
        "job": audit.public.job,
        "protection": wording.protection(audit.public.job),
        "headline": wording.headline(audit),
        "lines": list(wording.lines(audit)),
        "advice": list(wording.advice(audit)),
        "warnings": audit.warnings,
        "self_checked": any(f.basis == "self-check" for f in audit.findings),
        "scored": any(f.basis == "data" for f in audit.findings),
        "site_verdict": verdict,
        "site_attacks": ", ".join(
            dict.fromkeys(f.attack for f in on_sites if f.verdict == verdict)
        ),
        "findings": [f for f in audit.findings if f.verdict != "not-applicable"],
        "skipped": dict.fromkeys(
            (f.attack, f.note) for f in audit.findings if f.verdict == "not-applicable"
        ),
        "graph": _graph(audit.public.job),
        "charts": list(_charts(audit)),
        "pictures": list(_pictures(audit)) if matrices else [],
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
        items = inventory(audit.record.sent_by(site))
        if items[-1].messages:
            group = groups.setdefault(
                tuple((item.kind, item.field, item.values) for item in items),
                {"sites": [], "fields": items},
            )
            group["sites"].append((site, sum(item.size for item in items)))
    return list(groups.values())


def _charts(audit: Audit) -> Iterator[dict[str, Any]]:
    sites = list(audit.public.job.sites)
    groups: dict[tuple[str, str], list[Finding]] = {}
    for finding in audit.findings:
        plotted = finding.roc or (finding.curve and finding.attack != "published-result")
        if plotted and finding.adversary in ("server", "neighbours"):
            groups.setdefault((finding.adversary, finding.attack), []).append(finding)
    for (adversary, attack), found in groups.items():
        series = [
            figures.Series(
                f.site or "all sites together",
                figures.COLOURS[sites.index(f.site) % 6 if f.site else -1],
                f.roc or f.curve,
                f.baseline_error,
            )
            for f in found
        ]
        measure = "error" if all(f.basis == "data" for f in found) else "error in the self-check"
        image = (
            figures.roc_curves(series) if found[0].roc else figures.error_curves(series, measure)
        )
        title = f"{wording.ADVERSARY_WORDS[adversary]}: {attack}"
        yield {"title": title, "image": image, "series": series}


def _pictures(audit: Audit) -> Iterator[dict[str, Any]]:
    for picture in audit.pictures.values():
        reach = float(np.abs(picture.recovered).max())
        yield {
            "site": picture.site,
            "attack": picture.attack,
            "features": len(picture.recovered),
            "recovered": figures.heat_map(picture.recovered, reach),
            "true": None if picture.true is None else figures.heat_map(picture.true, reach),
        }


def _components(audit: Audit) -> Iterator[dict[str, Any]]:
    finish = audit.public.finish
    if finish is None:
        return
    for column, share in zip(finish.loadings.T, finish.explained_variance_ratio, strict=True):
        used = nonzero_by_size(column)
        terms = [(audit.public.columns[j], float(column[j])) for j in used[:_SHOWN_LOADINGS]]
        yield {"share": float(share), "terms": terms, "used": len(used), "of": len(column)}
