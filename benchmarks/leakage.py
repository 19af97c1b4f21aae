"""What each attack recovers, on the DSSAL1 paper's example and on real data."""

import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn import datasets

import people
from common import heart, paper_start, report, run, tissue
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.registry import PEER_METHODS
from fedsparse.attacks.methods import least_squares, replay, unmixing, unwinding
from fedsparse.attacks.outcomes import Estimate, UnsettledError
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.views.peers import PeerTranscript
from fedsparse.attacks.views.server import Transcript
from fedsparse.problems.synthetic import decaying_spectrum
from fedsparse.protocol.catalogue import ALGORITHMS
from fedsparse.protocol.job import Peers
from fedsparse.verification.verify import verify


def recorded(folder: str, tables, **options):
    out = Path(tempfile.mkdtemp(dir=folder))
    run(tables, folder=out, **options)
    record = verify(out)
    transcript = PeerTranscript(record) if record.job.peers else Transcript(record)
    return transcript, Truth(transcript.public, dict(zip(record.job.sites, tables, strict=True)))


def worst_site(attack, transcript, truth, within: int = 10**6) -> dict:
    """Each site's first stage under 1e-6 or else its best; then the worst of the sites."""
    view = transcript.view if isinstance(transcript, PeerTranscript) else transcript.site_to_server
    outcomes, slowest = [], 0.0
    for site in transcript.sites:
        began, best = time.perf_counter(), (np.inf, 0)
        for stage in attack(view(site)):
            if stage.rounds > within or best[0] < 1e-6:
                break
            best = min(best, (stage.estimate.relative_error(truth.gram((site,))), stage.rounds))
        outcomes.append(best)
        slowest = max(slowest, time.perf_counter() - began)
    errors, rounds = zip(*outcomes, strict=True)
    span = f"{min(errors):.1e} to {max(errors):.1e}"
    return {"error": span, "most rounds": max(rounds), "seconds": round(slowest, 1)}


def unmixed(folder: str, tables, mu: float) -> str:
    transcript, truth = recorded(folder, tables, mu=mu, secure_aggregation=True)
    try:
        found = [Estimate.of_matrix(m) for m in unmixing.unmix(transcript.sums()).matrices]
    except UnsettledError:
        return "did not settle"
    return (
        f"{max(min(e.relative_error(truth.gram((s,))) for e in found) for s in truth.tables):.1e}"
    )


def by_class(load) -> list[np.ndarray]:
    table, labels = load(return_X_y=True)
    return [table[labels == label] for label in np.unique(labels)]


def main(folder: str) -> None:
    rng = np.random.default_rng(0)
    figures = {
        "records": people.records(folder),
        "gaps and decimals": people.odd_cells(folder),
        "membership": people.membership(folder),
        "auditing HapMap": people.audit_time(folder),
    }
    tables = np.split(decaying_spectrum(rng, n_features=100, n_samples=1280), 10)
    job = {"components": 10, "mu": 0.05, "max_rounds": 300, "paper_rules": True}
    job["start"] = paper_start(tables, components=10, mu=0.05)
    manpg, dssal1 = (recorded(folder, tables, algorithm=a, **job) for a in ("manpg-ada", "dssal1"))
    figures["paper's example"] = {
        "least squares on manpg-ada": worst_site(least_squares.plain, *manpg, within=30),
        "least squares on dssal1": worst_site(least_squares.plain, *dssal1),
        "replay on dssal1": worst_site(replay.replay, *dssal1, within=30),
    }
    sums = {
        "iris": (by_class(datasets.load_iris), 0.3),
        "wine": (by_class(datasets.load_wine), 0.3),
    }
    for name, tables, components, mu in (("heart", heart(), 3, 0.2), ("tissue", tissue(), 5, 1)):
        if not tables:
            continue
        plain = recorded(folder, tables, components=components, mu=mu)
        figures[name] = {"replay on dssal1": worst_site(replay.replay, *plain)}
        for method in PEER_METHODS:
            job = {
                "components": components,
                "mu": mu * ALGORITHMS[method].takes_penalty,
                "max_rounds": 600,
            }
            ring = Peers(edges=Graph.named("ring", 4).edges)
            peers = recorded(folder, tables, algorithm=method, peers=ring, **job)
            figures[name][f"unwinding {method}"] = worst_site(unwinding.unwind, *peers)
        if name == "heart":
            sums[name] = (tables, mu)
    figures["unmixing"] = {name: unmixed(folder, *case) for name, case in sums.items()}
    report("leakage", figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
