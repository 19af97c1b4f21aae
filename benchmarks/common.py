"""What the benchmarks share."""

import json
import os
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parent / "results"


def write_sites(folder: Path, tables: Sequence[np.ndarray]) -> dict[str, Path]:
    folder.mkdir(parents=True, exist_ok=True)
    files = {f"site{k:03}": folder / f"site{k:03}.npy" for k in range(len(tables))}
    for path, table in zip(files.values(), tables, strict=True):
        np.save(path, table)
    return files


def report(name: str, figures: Any) -> None:
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    text = json.dumps({"machine": machine, "figures": figures}, indent=1)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(text + "\n")
    print(text)
