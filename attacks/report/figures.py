"""Pictures as data addresses, so that the report is one file. No user's text is drawn in them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave

from fedsparse.arrays import Array
from fedsparse.colours import COLOURS


@dataclass(frozen=True)
class Series:
    label: str
    colour: str
    points: Sequence[tuple[float, float]]
    baseline: float | None = None


def _address(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def _axes(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(3.7, 2.6))
    axes = figure.add_axes((0.19, 0.18, 0.77, 0.78), xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.tick_params(labelsize=8.5)
    return figure, axes


def _svg(figure: Figure) -> str:
    figure.savefig(content := io.BytesIO(), format="svg", metadata={"Date": None})
    return _address("svg+xml", content)


def _log_ticks(axes: Axes, ticks: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()


def error_curves(series: Sequence[Series], measure: str) -> str:
    figure, axes = _axes("rounds read", measure)
    axes.set(yscale="log", ylim=(1e-12, 1e3))
    for line in series:
        rounds, errors = np.array(line.points).T
        axes.plot(rounds, errors.clip(5e-12, 500), "o-", color=line.colour, markersize=4)
        if line.baseline:
            axes.axhline(line.baseline, color=line.colour, linestyle=":", linewidth=1)
    most = max(line.points[-1][0] for line in series)
    _log_ticks(axes, [tick for tick in (1, 3, 10, 30, 100, 300, 1000) if tick <= max(3 * most, 10)])
    axes.set_yticks([1e-12, 1e-9, 1e-6, 1e-3, 1], ["1e-12", "1e-9", "1e-6", "0.001", "1"])
    return _svg(figure)


def roc_curves(series: Sequence[Series]) -> str:
    figure, axes = _axes("outsiders wrongly flagged", "members found")
    axes.plot([0, 1], [0, 1], ":", color="grey")
    for line in series:
        axes.plot(*np.array(line.points).T, color=line.colour)
    return _svg(figure)


def accuracy_curve(points: Sequence[tuple[float, float, float, float]]) -> str:
    """Each is an epsilon, and the low, middle and high of its draws."""
    figure, axes = _axes("epsilon (higher is less private)", "variance kept")
    epsilons, low, middle, high = np.array(points).T
    axes.fill_between(epsilons, low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
    axes.plot(epsilons, middle, "o-", color=COLOURS[0])
    axes.set_ylim(0, 1.05)
    _log_ticks(axes, epsilons.tolist())
    return _svg(figure)


def graph(size: int, edges: Sequence[tuple[int, int]]) -> str:
    """Peers on a circle, numbered from 1."""
    figure = Figure(figsize=(3, 3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    angles = 2 * np.pi * np.arange(size) / size
    across, up = np.sin(angles), np.cos(angles)
    for edge in edges:
        axes.plot(across[list(edge)], up[list(edge)], color="#8894a0", zorder=1)
    axes.scatter(across, up, s=min(500, 8000 / size), color=COLOURS[0], zorder=2)
    for peer in range(size):
        axes.text(across[peer], up[peer], str(peer + 1), color="white", ha="center", va="center")
    return _svg(figure)


def heat_map(matrix: Array, reach: float) -> str:
    imsave(content := io.BytesIO(), matrix, vmin=-reach, vmax=reach, cmap="RdBu_r", format="png")
    return _address("png", content)


def images(rows: Array) -> list[str]:
    """Each row as a square picture, on the scale of its own darkest value."""
    found = []
    for row in rows:
        square = row.reshape(round(len(row) ** 0.5), -1)
        imsave(content := io.BytesIO(), square, vmin=0, cmap="gray_r", format="png")
        found.append(_address("png", content))
    return found
