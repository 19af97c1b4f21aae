"""What a round costs over the real link, against a bare gRPC echo and with secure aggregation."""

import multiprocessing
import queue
import tempfile
import time
from pathlib import Path
from statistics import median

import grpc
import numpy as np

from common import report, write_sites
from fedsparse.algorithms.base import Halves, Iterate, ServerHalf, SiteHalf
from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.geometry.stiefel import random_frame
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Identity
from fedsparse.launch.local import Plan, launch
from fedsparse.observer import Observer
from fedsparse.problems.synthetic import decaying_spectrum
from fedsparse.protocol.job import Job
from fedsparse.stored.loadings import Loadings
from fedsparse.tables.columns import numbered
from fedsparse.transport import tls

FEATURES, COMPONENTS, ROUNDS = 1000, 10, 500


def echo_client(keys: Path, name: str, address: str) -> None:
    outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    with tls.channel(Identity.load(keys, name), address, "server") as channel:
        for data in channel.stream_stream(f"/{tls.SERVICE}/{tls.METHOD}")(iter(outbox.get, None)):
            outbox.put(data)
        outbox.put(None)


def bare_echo(folder: Path, sites: int) -> float:
    """Seconds to send the array to each of `sites` processes and have it back from all."""
    authority, names = Authority.create(), [f"site{k}" for k in range(sites)]
    for name in names:
        authority.issue(name).save(folder)
    outboxes, inbox = queue.SimpleQueue(), queue.SimpleQueue()

    def stream(incoming, _):
        outboxes.put(outbox := queue.SimpleQueue())
        for data in iter(outbox.get, None):
            yield data
            inbox.put(next(incoming))

    handler = grpc.stream_stream_rpc_method_handler(stream)
    server, address = tls.server(authority.issue("server"), "127.0.0.1:0", handler, sites)
    spawn = multiprocessing.get_context("spawn")
    clients = [spawn.Process(target=echo_client, args=(folder, n, address)) for n in names]
    for client in clients:
        client.start()
    lines, array = [outboxes.get() for _ in names], np.ones((FEATURES, COMPONENTS))
    began = time.perf_counter()
    for _ in range(ROUNDS):
        data = array.tobytes()
        for line in lines:
            line.put(data)
        for _ in lines:
            np.frombuffer(inbox.get())
    seconds = (time.perf_counter() - began) / ROUNDS
    for line in lines:
        line.put(None)
    for client in clients:
        client.join()
    server.stop(1).wait()
    return seconds


class Clock(Observer):
    """Times whole iterations of a real run, from the progress that each one reports."""

    def __init__(self) -> None:
        self.ticks: list[float] = []

    def progress(self, text: str) -> None:
        if text.startswith("round"):
            self.ticks.append(time.perf_counter())


class Repeat(ServerHalf):
    """Asks for the same product again and again, so that the server has no arithmetic to do."""

    def iterate(self, problem, z):
        while True:
            self.product(z)
            yield Iterate(z, 1.0)


def real_round(files: dict[str, Path], algorithm: str, rounds: int, *, secure: bool) -> float:
    """Mean seconds a round, with ledgers, checks and the disk all included."""
    job = Job(
        sites=tuple(files),
        algorithm=algorithm,
        components=COMPONENTS,
        mu=0.5,
        max_rounds=rounds,
        secure_aggregation=secure,
    )
    z = random_frame(np.random.default_rng(0), FEATURES, COMPONENTS)
    start, clock = Loadings(tuple(numbered(FEATURES)), z), Clock()
    with tempfile.TemporaryDirectory() as out:
        launch(Plan(job, files, Path(out), start=start), clock)
    return float(np.mean(np.diff(clock.ticks[10:])))


def compare(measures: dict, repeats: int) -> dict[str, float]:
    """Milliseconds: the median of runs that take turns, so that drift hits all alike."""
    runs = [{name: measure() for name, measure in measures.items()} for _ in range(repeats)]
    return {name: round(1e3 * median(run[name] for run in runs), 2) for name in measures}


def main() -> None:
    rng = np.random.default_rng(0)
    # With twelve rows a site, what little arithmetic is left is counted as overhead.
    SERVER_ALGORITHMS["manpg-ada"] = Halves(SiteHalf, Repeat)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        three = write_sites(folder / "three", rng.normal(size=(3, 12, FEATURES)))
        link = compare(
            {
                "echo": lambda: bare_echo(folder, 3),
                "plain": lambda: real_round(three, "manpg-ada", ROUNDS, secure=False),
                "secure": lambda: real_round(three, "manpg-ada", ROUNDS, secure=True),
            },
            repeats=5,
        )
        table = decaying_spectrum(rng, n_features=FEATURES, n_samples=16_000)
        sixteen = write_sites(folder / "sixteen", np.split(table, 16))
        masks = compare(
            {
                "plain": lambda: real_round(sixteen, "dssal1", 100, secure=False),
                "secure": lambda: real_round(sixteen, "dssal1", 100, secure=True),
            },
            repeats=3,
        )
    report(
        "link",
        {
            "three sites, ms": link,
            "plain / echo": round(link["plain"] / link["echo"], 2),
            "secure / echo": round(link["secure"] / link["echo"], 2),
            "sixteen sites, ms": masks,
            "secure / plain": round(masks["secure"] / masks["plain"], 2),
        },
    )


if __name__ == "__main__":
    main()
