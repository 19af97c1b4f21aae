"""The --topology option."""

from collections.abc import Sequence
from pathlib import Path

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.errors import InputError
from fedsparse.storage import SETTINGS_BYTES, read_bytes
from fedsparse.text import listing


def is_named(topology: str) -> bool:
    return topology in ("ring", "grid", "complete") or topology.startswith("erdos-renyi")


def build_graph(topology: str, sites: Sequence[str], seed: int) -> Graph:
    if is_named(topology) or not Path(topology).is_file():
        return Graph.named(topology, len(sites), seed)
    edges = []
    lines = (
        read_bytes(Path(topology), SETTINGS_BYTES)
        .decode("utf-8-sig", errors="replace")
        .splitlines()
    )
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith("# "):
            continue
        ends = [end.strip() for end in line.split(",")] if "," in line else line.split()
        if len(ends) != 2 or not set(ends) <= set(sites):
            raise InputError(
                f"{topology}, line {number}: write two sites' names, as A,B. "
                f"The sites are {listing(sites)}."
            )
        edges.append((sites.index(ends[0]), sites.index(ends[1])))
    return Graph(len(sites), edges)
