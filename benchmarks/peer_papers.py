"""The decentralized papers' experiments, claim by claim. Steps are the best of a grid."""

from itertools import islice

import numpy as np
from sklearn.datasets import load_breast_cancer

from common import images_by_digit, report
from fedsparse import decentralized as peers
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.geometry.manifolds import Oblique
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.geometry.proximal import TangentProx
from fedsparse.geometry.stiefel import random_frame, subspace_distance, tangent

GRAPHS = ("ring", "erdos-renyi:0.3", "erdos-renyi:0.6", "complete")


def short(value: float) -> float:
    return float(f"{value:.3g}")


def after(count: int, *arguments, **options):
    return next(islice(peers.iterate(*arguments, **options), count - 1, None))


def mean_gradient(problems, x):
    return sum(problem.gradient(x) for problem in problems) / len(problems)


def fastest(problems, start, steps, limit: int, **options) -> dict | None:
    """The step that brings the gradient under 1e-8 soonest."""
    best = None
    for step in sorted(steps, reverse=True):
        for state in islice(peers.iterate(problems, start, step=step, **options), limit):
            if (
                state.rounds % 5 == 0
                and np.linalg.norm(tangent(state.x, mean_gradient(problems, state.x))) < 1e-8
            ):
                best, limit = (
                    {"step": step, "rounds": state.rounds, "values": state.values_sent},
                    state.rounds,
                )
                break
    return best


def spectrum(rng, rows: int, values: np.ndarray, sites: int):
    """Peers' problems whose mean Gram matrix has these squared singular values, and its vectors."""
    left, _, right = np.linalg.svd(
        rng.normal(size=(rows * sites, len(values))), full_matrices=False
    )
    return np.split(left * (values * sites**0.5) @ right, sites), right.T


def traffic(rng) -> dict:
    tables, _ = spectrum(rng, 1000, 0.8 ** np.arange(10), 8)
    pca, start = list(map(peers.PCA, tables)), random_frame(rng, 10, 5)
    steps = (0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
    figures = {
        f"pca, {a}": fastest(pca, start, steps, 4000, algorithm=a, topology="erdos-renyi:0.6")
        for a in ("rextra", "drgta", "dprgt")
    }
    for graph in GRAPHS:
        found = fastest(pca, start, steps, 4000, algorithm="drgta", topology=graph)
        figures[f"pca, drgta, {graph}"] = {
            "gap": short(Graph.named(graph, 8).spectral_gap),
            **found,
        }
    # Twice the paper's share of known entries, which is the bare minimum for recovery.
    full = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 100))
    known = np.where(rng.random(full.shape) < 2 * 5 * 1095 / 1e5, full, np.nan)
    completion = list(map(peers.MatrixCompletion, np.split(known, 8)))
    start = np.linalg.svd(np.nan_to_num(known), full_matrices=False)[2][:5].T
    for algorithm in ("rextra", "drgta"):
        steps = (5e-5, 1e-4, 2e-4, 4e-4)
        figures[f"completion, {algorithm}"] = fastest(
            completion, start, steps, 1500, algorithm=algorithm
        )
    return figures


def exactness(rng) -> dict:
    tables, vectors = spectrum(rng, 1000, 0.8 ** (np.arange(100) / 2), 32)
    start, figures = random_frame(rng, 100, 5), {}
    for algorithm, batch in (("drgta", None), ("drdgd", None), ("drsgd", 10)):
        problems = [peers.PCA(table, batch=batch, seed=k) for k, table in enumerate(tables)]
        run = peers.iterate(problems, start, algorithm=algorithm, step=0.2, consensus_steps=10)
        states = islice(run, 499, 2000, 500)
        figures[algorithm] = [short(subspace_distance(s.x, vectors[:, :5])) for s in states]
    return figures


def proximal_against_subgradient(table, sites, p, penalty, weights) -> dict:
    """600 rounds from the leading eigenvectors. Steps are in units of 1 / the top eigenvalue,
    and one counts only if the peers end up within 0.01 of each other."""
    table = table[:, table.std(axis=0) > 0]
    table = (table - table.mean(axis=0)) / np.linalg.norm(table - table.mean(axis=0), axis=0)
    matrix, r = table.T @ table, PENALTIES[penalty]
    values, vectors = np.linalg.eigh(matrix)
    problems = [peers.PCA(part * sites**0.5) for part in np.array_split(table, sites)]
    figures = {}
    for mu in weights:
        for algorithm, schedule in (
            ("dr-proxgt", "constant"),
            ("drsm", "sqrt"),
            ("thanos", "constant"),
        ):
            options = {"algorithm": algorithm, "schedule": schedule, "penalty": penalty, "mu": mu}
            ends = [
                after(
                    600,
                    problems,
                    vectors[:, -p:],
                    step=s / values[-1],
                    topology=GRAPHS[1],
                    **options,
                )
                for s in (0.003, 0.01, 0.03, 0.1, 0.3)
            ]
            ends = [e for e in ends if e.consensus_error < 0.01] or ends[:1]
            objectives = [-np.vdot(e.x, matrix @ e.x) / 2 + mu * r.value(e.x) for e in ends]
            end = ends[int(np.argmin(objectives))]
            move = TangentProx(r, mu).newton(end.x, -matrix @ end.x, 1 / values[-1]) - end.x
            figures[f"mu {mu}, {algorithm}"] = {
                "objective": round(min(objectives), 4),
                "zeros": short(np.mean(np.abs(end.x) < 1e-5)),
                "residual": short(np.linalg.norm(move)),
                "consensus": short(end.consensus_error),
            }
    return figures


def sanger(images) -> dict:
    """The DRGTA paper's MNIST run: uncentred pixels from 0 to 1, p=5, a ring of 20, one exchange.
    The distance to the eigenspace after 250, 500, 1000 and 2000 iterations."""
    table = images / 255 / np.sqrt(len(images))
    vectors = np.linalg.eigh(table.T @ table)[1][:, -5:]
    problems = [peers.PCA(part * 20**0.5) for part in np.array_split(table, 20)]
    start, figures = random_frame(np.random.default_rng(0), 784, 5), {}
    # The paper divides a peer's gradient by all rows, where ours is divided by its own.
    for step in (0.1, 0.5):
        for algorithm in ("drgta", "drdgd", "dsa"):
            run = peers.iterate(problems, start, algorithm=algorithm, step=step / 20)
            states = (
                state for state in islice(run, 2000) if state.rounds in (250, 500, 1000, 2000)
            )
            figures[f"step {step}, {algorithm}"] = [
                short(subspace_distance(s.x, vectors)) for s in states
            ]
    return figures


def geometric(problems, start, error, steps) -> dict:
    """The error after 200, 400, 600 and 800 iterations: equal ratios mean a linear rate."""
    figures = {}
    for step in steps:
        options = {"algorithm": "drsm", "step": step, "schedule": "geometric", "decay": 0.98}
        for graph in (GRAPHS[0], GRAPHS[1], GRAPHS[3]):
            states = islice(
                peers.iterate(problems, start, topology=graph, **options), 199, 800, 200
            )
            figures[f"step {step}, {graph}"] = [short(error(state.x)) for state in states]
    return figures


def robust_subspace(rng) -> dict:
    hidden, rows = random_frame(rng, 100, 10), rng.normal(size=(5000, 100))
    rows[:1500] -= rows[:1500] @ hidden @ hidden.T
    rows = rng.permutation(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    problems = list(map(peers.RobustSubspace, np.split(rows, 10)))
    start = random_frame(rng, 100, 10)
    return geometric(problems, start, lambda x: subspace_distance(x, hidden), (0.05, 25))


def dictionary(rng) -> dict:
    atoms = random_frame(rng, 30, 30)
    codes = rng.normal(size=(1650, 30)) * (rng.random((1650, 30)) < 0.3)
    problems = list(map(peers.DictionaryLearning, np.split(codes @ atoms.T, 10)))

    def error(x):
        overlap = atoms.T @ x
        return np.linalg.norm(overlap - np.rint(overlap)) + abs(np.abs(np.rint(overlap)).sum() - 30)

    return geometric(problems, random_frame(rng, 30, 30), error, (1.5,))


def factorisation(rng) -> dict:
    problems = [
        peers.SparseNMF(rng.normal(size=(100, 100)), rng.normal(size=(100, 5))) for _ in range(8)
    ]
    start, figures = Oblique().project(rng.normal(size=(5, 100))), {}
    options = {"algorithm": "dr-proxgt", "manifold": "oblique", "mu": 0.01 / 8, "step": 1e-3}
    for graph in ("ring", "grid", "erdos-renyi:0.6"):
        end = after(1500, problems, start, topology=graph, **options)
        step = Oblique().proximal_step(PENALTIES["l1"], options["mu"])
        move = step(end.x, mean_gradient(problems, end.x), 1e-2) - end.x
        figures[graph] = {
            "residual": short(np.linalg.norm(move)),
            "consensus": short(end.consensus_error),
        }
    return figures


def main() -> None:
    rng = np.random.default_rng
    cancer, images = load_breast_cancer().data, rng(0).permutation(np.vstack(images_by_digit()))
    report(
        "peer_papers",
        {
            "traffic": traffic(rng(0)),
            "distance after 500, 1000, 1500 and 2000 iterations": exactness(rng(0)),
            "sparse pca": proximal_against_subgradient(cancer, 10, 5, "l1", (0.05, 0.1, 0.15)),
            "cise": proximal_against_subgradient(images, 16, 10, "l21", (1.0,)),
            "sanger": sanger(images),
            "robust subspace": robust_subspace(rng(0)),
            "dictionary": dictionary(rng(0)),
            "sparse nmf": factorisation(rng(0)),
        },
    )


if __name__ == "__main__":
    main()
