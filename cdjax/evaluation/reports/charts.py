"""Draws losses and scores as charts."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cdjax.imagery.pictures import data_uri


def curves(log: list[dict[str, float]], names: list[str], chosen_step: int | None = None) -> str:
    figure, axes = _plain_chart(5, 3)
    for name in names:
        steps, values = zip(*((line["step"], line[name]) for line in log if name in line), strict=True)
        label = name.removeprefix("val_").removeprefix("pseudo_").replace("_", " ")
        axes.plot(steps, values, label=label, marker="." if len(steps) < 40 else None, linewidth=1.3)
    if chosen_step is not None:
        axes.axvline(chosen_step, color="0.5", linestyle=":", label="chosen")
    axes.set_xlabel("step")
    axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return _embedded(figure)


def against_labels(lines: dict[str, list[tuple[float, float, float]]], score: str) -> str:
    """Plots a score against the share of labels. A point is a percentage, a mean and a spread."""
    figure, axes = _plain_chart(8, 4)
    for number, (name, points) in enumerate(lines.items()):
        shares, means, spreads = zip(*points, strict=True)
        axes.errorbar(shares, means, spreads, label=name, marker="osD^v"[number // 10 % 5], capsize=3)
    ticks = sorted({point[0] for points in lines.values() for point in points})
    axes.set(xscale="log", xlabel="Labelled pairs", ylabel=score)
    axes.set_xticks(ticks, [f"{tick:g}%" for tick in ticks])
    axes.minorticks_off()
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return _embedded(figure)


def precision_recall(points: list[dict[str, float]], threshold: float) -> Figure:
    """Plots the scores at each threshold, and marks the point at `threshold`."""
    figure = Figure(figsize=(4, 4), layout="constrained")
    axes = figure.subplots()
    drawn = [point for point in points if point["tp"] + point["fp"]]  # Else precision has no meaning.
    axes.plot([point["recall"] for point in drawn], [point["precision"] for point in drawn])
    marked = next(point for point in points if point["threshold"] == threshold)
    axes.plot(marked["recall"], marked["precision"], "o", label=f"threshold {threshold:g}")
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1))
    axes.grid(color="0.92")
    axes.legend(loc="lower left", frameon=False)
    return figure


def _plain_chart(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    return figure, axes


def _embedded(figure: Figure) -> str:
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", dpi=180)
    return data_uri(encoded, "png")
