from functools import cache
from itertools import islice

import numpy as np
import pytest

from deployment import Deployment
from fedsparse import decentralized
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.registry import PEER_METHODS
from fedsparse.audits.folder import Evidence, audit_folder
from fedsparse.errors import InputError
from fedsparse.geometry.manifolds import Oblique
from fedsparse.geometry.penalties import L1
from fedsparse.geometry.proximal import TangentProx
from fedsparse.geometry.stiefel import random_frame, subspace_distance
from fedsparse.identity.keys import Identity
from fedsparse.observer import Observer
from fedsparse.protocol.catalogue import ALGORITHMS
from fedsparse.protocol.job import Peers
from fedsparse.verification.verify import verify
from support import (
    Findings,
    correlation,
    eigenspace_gap,
    fit,
    heart,
    kkt_violation,
    lines_in,
    public_data,
    read_run,
    tissue,
    unlike_sites,
    wait_for,
    write_sites,
)

FOUR = unlike_sites(rows=(40, 25, 60, 30))


def on_ring(tables, algorithm, step=None, **options):
    peers = Peers(edges=Graph.named("ring", len(tables)).edges, step=step)
    return fit(tables, algorithm=algorithm, peers=peers, secure_aggregation=False, **options)


@pytest.mark.parametrize("topology", ["ring", "grid", "complete", "erdos-renyi:0.4"])
@pytest.mark.parametrize("size", [2, 5, 9])
def test_weights_are_symmetric_stochastic_and_follow_the_edges(topology, size):
    graph = Graph.named(topology, size)
    weights = graph.weights
    assert np.array_equal(weights, weights.T)
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert {tuple(edge) for edge in np.argwhere(np.triu(weights, 1) > 0)} == set(graph.edges)
    assert 0 < graph.spectral_gap <= 1


def test_a_rings_spectral_gap_is_the_textbook_one():
    assert Graph.named("ring", 9).spectral_gap == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / 9)))


def test_bad_peer_jobs_are_refused_with_the_remedy(cli, files, tmp_path):
    (tmp_path / "edges").write_text("site0,site1\n")
    for flags, remedy in (
        (("--topology", tmp_path / "edges"), "disconnected"),
        (("--topology", "erdos-renyi:0"), "disconnected"),
        (("--topology", "star"), "ring, grid"),
        (("--mu", 0.1), "dr-proxgt or drsm"),
        (("--secure-aggregation",), "cannot be securely summed"),
    ):
        outcome = cli("run", *files, "--out", tmp_path, "--algorithm", "rextra", *flags)
        assert outcome.status == 2
        assert remedy in outcome.err


def genes():
    """Three times as many as a site has rows."""
    return [table[:, :150] for table in tissue()]


@pytest.mark.slow
@pytest.mark.parametrize(("load", "components", "mu"), [(heart, 3, 0.2), (genes, 3, 0.5)])
def test_exact_methods_on_real_sites(load, components, mu):
    tables, matrix = load(), correlation(load())
    for algorithm in ("rextra", "drgta"):
        found = on_ring(tables, algorithm, components=components, mu=0)
        assert found.result.converged
        assert eigenspace_gap(matrix, found.loadings.values) < 1e-6
    options = {"components": components, "mu": mu}
    options["start"] = fit(
        tables, algorithm="gram", components=components, mu=mu / 2
    ).loadings.values
    peers = on_ring(tables, "dr-proxgt", **options)
    server = fit(tables, secure_aggregation=False, **options)
    assert peers.result.converged
    assert peers.result.objective == pytest.approx(server.result.objective, rel=1e-3)
    assert load is genes or peers.result.objective <= -1.29918
    assert load is genes or kkt_violation(matrix, peers.loadings.values, mu) < 3e-6


@cache
def served_objective(mu):
    return fit(FOUR, mu=mu).result.objective


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["drsm", "drsgd", "drdgd", "dprgd", "thanos", "dsa"])
def test_inexact_methods_come_close_and_do_not_claim_more(algorithm):
    mu = 0.2 * ALGORITHMS[algorithm].takes_penalty
    result = on_ring(FOUR, algorithm, mu=mu, max_rounds=1500).result
    assert result.objective == pytest.approx(served_objective(mu), rel=1e-2)
    # THANOS comes to rest, at the solution of the smoothed problem.
    reason = "stalled" if algorithm == "thanos" else "max-rounds"
    assert (result.converged, result.stop_reason) == (False, reason)
    assert result.rounds <= 1500


def test_divergence_is_reported_and_a_default_step_recovers_from_it(monkeypatch):
    assert on_ring(FOUR, "drgta", step=3, mu=0).result.stop_reason == "diverged"
    monkeypatch.setattr(PEER_METHODS["drgta"], "default_step", 3.0)
    assert on_ring(FOUR, "drgta", mu=0).result.converged


@pytest.mark.slow
def test_heart_as_four_processes_agrees_with_in_process(processes, cli, tmp_path):
    job = (*public_data("heart"), "--columns", "1-10", "--missing", "drop", "--mu", 0.2)
    job += ("--algorithm", "dr-proxgt", "--topology", "ring", "--max-rounds", 120)
    output = processes.fork("run", *job, "--out", tmp_path / "apart").ends(3)
    assert "spectral gap 0.667" in output
    assert "cannot be securely summed" in output
    assert cli("run", *job, "--out", tmp_path / "one", "--in-process").status == 3
    (result, apart), (_, together) = read_run(tmp_path / "apart"), read_run(tmp_path / "one")
    np.testing.assert_allclose(apart, together, atol=1e-9)
    record = verify(tmp_path / "apart")
    heard = {party for e in record.ledgers["processed.cleveland"].messages for party in e.parties}
    assert heard == {"processed.hungarian", "processed.va"}
    sent = [entry for site in record.job.sites for entry in record.sent_by(site)]
    assert result["bytes_sent"] == sum(entry.size * len(entry.parties) for entry in sent)


@pytest.fixture
def ring(processes, tmp_path):
    return Deployment(processes, tmp_path, write_sites(tmp_path / "in", FOUR))


@pytest.mark.slow
def test_a_non_neighbour_is_refused_and_a_dead_peer_stops_all_by_name(ring):
    job = ("--algorithm", "drdgd", "--reconnect", 2, *ring.opt_in())
    peers = {name: ring.peer(name, *job) for name in ("site3", "site1", "site0", "site2")}
    wait_for(lambda: lines_in(ring.out / "sites/site0") > 100)
    ring.address = ring.peer_addresses["site0"]
    assert ring.knock(Identity.load(ring.certs, "site2"), "site0").name == "PERMISSION_DENIED"
    peers.pop("site2").kill()
    for peer in peers.values():
        assert "Site 'site2'" in peer.ends(1, seconds=60)
    assert verify(ring.out, unsealed=True).ledgers["site0"].outcome == "stopped"


def test_a_stand_alone_peer_must_opt_in(ring):
    peers = [
        ring.peer(name, "--algorithm", "rextra", *ring.opt_in()) for name in list(ring.files)[:3]
    ]
    for peer in (ring.peer("site3", "--algorithm", "rextra"), *peers):
        assert "require_secure_aggregation" in peer.ends(4, seconds=100)
    assert [entry.kind for entry in verify(ring.out).sent_by("site3")] == ["halt"]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", PEER_METHODS)
@pytest.mark.parametrize("repeats", [1, 2])
def test_neighbours_together_recover_a_peers_matrix(cli, tmp_path, algorithm, repeats):
    files = write_sites(tmp_path / "in", unlike_sites(rows=(9, 25, 12, 30), features=14))
    # The attack needs few rounds. Against DRSGD, where it fails, it gets many.
    rounds = 150 if algorithm == "drsgd" else 60
    job = ("--algorithm", algorithm, "--consensus-steps", repeats, "--max-rounds", rounds)
    job += ("--mu", 0.2 * ALGORITHMS[algorithm].takes_penalty, "--batch", 4)
    assert cli("run", *files, "--out", tmp_path, "--in-process", *job).status == 3
    audit = audit_folder(tmp_path, Evidence(data=files), Observer())
    errors = [
        f.relative_error
        for f in audit.findings
        if (f.adversary, f.attack) == ("neighbours", "unwinding")
    ]
    assert len(errors) == 4
    assert min(errors) > 1e-3 if algorithm == "drsgd" else max(errors) < 1e-6
    alone = {
        f.verdict for f in audit.findings if (f.adversary, f.attack) == ("neighbour", "unwinding")
    }
    assert alone == {"inconclusive"}
    members = (f for f in audit.findings if (f.adversary, f.attack) == ("neighbour", "membership"))
    assert "not-recovered" not in {f.verdict for f in members}


def test_the_summary_names_what_one_neighbours_attack_left_open(cli, tmp_path):
    files = write_sites(tmp_path / "in", unlike_sites(rows=(9, 25, 12, 30)))
    cli("run", *files, "--out", tmp_path, "--in-process", "--algorithm", "drgta", "--tol", 0.01)
    said = cli("audit", tmp_path, "--data", *files).out
    alone = said[said.index("One neighbouring site:") : said.index("A site's neighbours together:")]
    assert "one site's data: Averages; details not settled" in alone


def test_a_matrix_known_up_to_the_identity_is_called_that(cli, files, tmp_path):
    job = ("--algorithm", "rextra", "--topology", "complete", "--max-rounds", 80)
    cli("run", *files, "--out", tmp_path, "--in-process", *job)
    cli("audit", tmp_path, "--data", *files)
    found = Findings(tmp_path).of_sites(adversary="neighbour", attack="unwinding")
    assert [f["verdict"] for f in found] == ["partly-recovered", "recovered", "recovered"]
    assert "multiple of the identity" in found[0]["note"]
    assert "The graph of peers" in (tmp_path / "audit/report.html").read_text()
    cli("audit", tmp_path / "sites/site1")
    own = Findings(tmp_path / "sites/site1").one(adversary="neighbours", attack="unwinding")
    assert own["verdict"] == "recovered"


def problems(rng):
    table = rng.normal(size=(30, 6))
    return {
        "pca": decentralized.PCA(table),
        "dpcp": decentralized.RobustSubspace(table),
        "dictionary": decentralized.DictionaryLearning(table),
        "completion": decentralized.MatrixCompletion(np.where(table > 1.2, np.nan, table)),
        "nmf": decentralized.SparseNMF(rng.normal(size=(30, 2)), table),
    }


@pytest.mark.parametrize("name", problems(np.random.default_rng(0)))
def test_gradients_match_finite_differences(name):
    rng = np.random.default_rng(1)
    problem, x, move = problems(rng)[name], random_frame(rng, 6, 2), 1e-6 * rng.normal(size=(6, 2))
    slope = (problem.value(x + move) - problem.value(x - move)) / 2
    assert np.vdot(problem.gradient(x), move) == pytest.approx(slope, rel=1e-5)


def test_the_oblique_step_is_the_orthonormal_one_column_by_column():
    rng = np.random.default_rng(2)
    x, gradient = Oblique().project(rng.normal(size=(7, 3))), rng.normal(size=(7, 3))
    columns = [TangentProx(L1(), 0.8).newton(x[:, [j]], gradient[:, [j]], 0.3) for j in range(3)]
    found = Oblique().proximal_step(L1(), 0.8)(x, gradient, 0.3)
    np.testing.assert_allclose(found, np.hstack(columns), atol=1e-10)


def test_drsm_recovers_a_planted_subspace_among_outliers():
    rng = np.random.default_rng(3)
    hidden, rows = random_frame(rng, 12, 2), rng.normal(size=(600, 12))
    rows[::2] -= rows[::2] @ hidden @ hidden.T
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    parts = [decentralized.RobustSubspace(part) for part in np.split(rows, 5)]
    options = {"algorithm": "drsm", "step": 2, "schedule": "geometric", "decay": 0.97}
    *_, last = islice(decentralized.iterate(parts, random_frame(rng, 12, 2), **options), 700)
    assert subspace_distance(last.x, hidden) < 1e-7


def test_a_users_own_problem():
    class Nearest:
        def __init__(self, target):
            self.target = target

        def value(self, x):
            return np.sum((x - self.target) ** 2) / 2

        def gradient(self, x):
            return x - self.target

    targets = np.eye(5, 2) + 0.3 * np.random.default_rng(4).normal(size=(4, 5, 2))
    run = decentralized.iterate(
        list(map(Nearest, targets)), np.eye(5, 2), algorithm="rextra", step=0.3
    )
    left, _, right = np.linalg.svd(targets.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(next(islice(run, 300, None)).x, left @ right, atol=1e-10)
    with pytest.raises(InputError, match="takes no penalty"):
        next(decentralized.iterate([Nearest(0)], np.eye(2), algorithm="drgta", step=1, mu=1))


@pytest.mark.slow
def test_a_method_that_is_too_slow_says_so_early_and_one_that_is_not_does_not(cli, tmp_path):
    job = ("run", *write_sites(tmp_path, FOUR), "--algorithm", "dr-proxgt", "--in-process")
    slow = cli(*job, "--mu", 0.2, "--step", 1e-3, "--max-rounds", 400, "--out", tmp_path / "a")
    assert (slow.status, slow.err.count("--algorithm nystrom with the same --topology")) == (3, 1)
    quick = cli(*job, "--mu", 0.2, "--max-rounds", 1500, "--out", tmp_path / "b")
    assert (quick.status, "at this rate" in quick.err) == (0, False)
