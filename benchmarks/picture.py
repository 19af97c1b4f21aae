"""The manual's pictures. Needs Chromium on the PATH."""

import shutil
import subprocess
import sys
import tempfile

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright
from private_wide import private
from scipy.sparse.linalg import svds

from common import ROOT, hapmap, pbmc_file, run
from fedsparse.colours import COLOURS
from fedsparse.protocol.guarantee import Range

SITES = ("African ancestry", "East Asian", "European", "Gujarati and Mexican")
DRAWS, JOB = 7, {"components": 2, "nonzeros": (100,)}


def fedsparse(*arguments) -> None:
    subprocess.run([sys.executable, "-m", "fedsparse", *map(str, arguments)], check=True)


def recovery() -> None:
    """By the README's own command."""
    algorithms = "manpg-ada,dssal1,dr-proxgt"
    with tempfile.TemporaryDirectory() as folder:
        fedsparse("recovery", "--algorithms", algorithms, "--epsilon", 3, "--out", folder)
        shutil.copy(f"{folder}/recovery.png", ROOT / "docs/recovery.png")


def records() -> None:
    """The rows of digits in the demo's report."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        fedsparse("demo", "--out", folder)
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(f"file://{folder}/audit/report.html")
        first, *_, last = (row.bounding_box() for row in page.locator(".gallery").all())
        rows = first | {"height": last["y"] + last["height"] - first["y"]}
        page.screenshot(path=ROOT / "docs/records.png", clip=rows, full_page=True)


def plot() -> None:
    if not (file := pbmc_file()):
        return
    job = ("--algorithm", "nystrom", "--components", 5, "--nonzeros", 10)
    with tempfile.TemporaryDirectory() as folder:
        fedsparse("run", file, "--raw", *job, "--no-secure-aggregation", "--out", folder)
        picture = ("--colour", "bulk_labels", "--out", f"{folder}/plot.png")
        fedsparse("plot", folder, file, "--raw", *picture)
        shutil.copy(f"{folder}/plot.png", ROOT / "docs/plot.png")


def people() -> None:
    if not (tables := hapmap()):
        return
    table = np.vstack(tables)
    table = np.nan_to_num(table - np.nanmean(table, axis=0))
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    plain = svds(table, 2)[0][:, ::-1]

    def likeness(scores: np.ndarray) -> float:
        return np.sum((np.linalg.qr(scores)[0].T @ plain) ** 2) / 2

    fits = (private(tables, 3, Range(low=0, high=2), seed=k, **JOB) for k in range(DRAWS))
    # The middle draw, and not the best.
    noisy = sorted((table @ fit.loadings.values for fit in fits), key=likeness)[DRAWS // 2]
    exact = table @ run(tables, algorithm="nystrom", **JOB).loadings.values
    panels = {
        "Plain PCA of the pooled data\nall 14,079 variants, no limit": plain,
        "fedsparse, exact\n100 variants a component, no limit": exact,
        "fedsparse --epsilon 3\n100 variants a component, a proved limit": noisy,
    }
    figure, ends = Figure(figsize=(11, 3.6), layout="constrained"), np.cumsum([*map(len, tables)])
    for axes, (title, scores) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        # A component's sign means nothing, so each is turned to face plain PCA's.
        facing = scores * np.sign(np.sum(scores * plain, axis=0))
        for name, colour, part in zip(SITES, COLOURS, np.split(facing, ends[:-1]), strict=False):
            axes.scatter(*part.T, s=9, color=colour, linewidths=0, label=name)
        axes.set(xticks=[], yticks=[], xlabel="first component", ylabel="second component")
        axes.set_title(title, loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, markerscale=2)
    figure.savefig(ROOT / "docs/private.png", dpi=110)


if __name__ == "__main__":
    pictures = {"recovery": recovery, "records": records, "plot": plot, "private": people}
    for name in sys.argv[1:] or pictures:
        pictures[name]()
