"""Curves and pictures, as data URIs that a page can embed."""

import base64
import io
from typing import NamedTuple

import numpy as np
import PIL.Image
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

# Told apart with any kind of colour blindness (Okabe and Ito's palette).
ERROR_COLORS = {
    "unchanged": (0, 0, 0),
    "false alarm": (230, 159, 0),
    "missed": (86, 180, 233),
    "found": (255, 255, 255),
    "ignored": (120, 120, 120),
}
CHANGE_COLOR = (255, 60, 60)
_OUTLINE = ERROR_COLORS["false alarm"]
_PICTURE_SIZE = 320


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


class Glimpse(NamedTuple):
    """An unlabelled pair: both dates of its weak view and of the student's, and what it was taught."""

    weak: list[np.ndarray]
    seen: list[np.ndarray]
    changed: np.ndarray
    weight: np.ndarray
    pasted: np.ndarray | None
    uncertainty: np.ndarray | None


def error_map(label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    outcome = np.where(label > 1, 4, 2 * (label == 1) + prediction)
    return np.array(list(ERROR_COLORS.values()), np.uint8)[outcome]


def triptych(before: np.ndarray, after: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Both dates, and the share of change in each pixel over a dim later date. Wide scenes are stacked."""
    cover = np.sqrt(change)[..., None]  # So that objects smaller than a pixel still show.
    marked = (1 - cover) * 0.6 * after.mean(-1, keepdims=True) + cover * CHANGE_COLOR
    axis = 0 if before.shape[1] > 1.5 * before.shape[0] else 1
    gap = np.full_like(before.take([0] * 8, axis), 255)
    return np.concatenate([before, gap, after, gap, marked.astype(np.uint8)], axis)


def sample_pictures(sample: Sample) -> dict[str, str]:
    return {
        "Before": _picture(sample.before, "jpeg"),
        "After": _picture(sample.after, "jpeg"),
        "Label": _picture(error_map(sample.label, sample.label == 1), "png"),
        "Errors": _picture(error_map(sample.label, sample.prediction), "png"),
    }


def glimpse_pictures(glimpse: Glimpse) -> dict[str, str]:
    def outlined(pixels: np.ndarray) -> np.ndarray:
        if glimpse.pasted is None:
            return pixels
        inside = sliding_window_view(np.pad(glimpse.pasted, 1), (3, 3)).all((-2, -1))
        return np.where((glimpse.pasted & ~inside)[..., None], np.array(_OUTLINE, np.uint8), pixels)

    grey = np.array(ERROR_COLORS["ignored"])
    label = grey + glimpse.weight[..., None] * (255 * glimpse.changed[..., None] - grey)
    pictures = dict(zip(("Before", "After"), glimpse.weak, strict=True))
    if glimpse.uncertainty is not None:
        pictures["Uncertainty"] = colormaps["magma"](glimpse.uncertainty, bytes=True)[..., :3]
    pictures["Student's before"], pictures["Student's after"] = map(outlined, glimpse.seen)
    pictures["Pseudo-label"] = outlined(label.round().astype(np.uint8))
    return {heading: _picture(pixels, "png") for heading, pixels in pictures.items()}


def curves(log: list[dict[str, float]], names: list[str], chosen_step: int | None = None) -> str:
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for name in names:
        steps, values = zip(*((line["step"], line[name]) for line in log if name in line), strict=True)
        label = name.removeprefix("val_").removeprefix("pseudo_").replace("_", " ")
        axes.plot(steps, values, label=label, marker="." if len(steps) < 40 else None, linewidth=1.3)
    if chosen_step is not None:
        axes.axvline(chosen_step, color="0.5", linestyle=":", label="chosen")
    axes.set_xlabel("step")
    axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return _embedded(figure)


def against_labels(lines: dict[str, list[tuple[float, float, float]]], score: str) -> str:
    """Each line's points are the percentage of labels, the mean and the spread."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for number, (name, points) in enumerate(lines.items()):
        shares, means, spreads = zip(*points, strict=True)
        axes.errorbar(shares, means, spreads, label=name, marker="osD^v"[number // 10 % 5], capsize=3)
    ticks = sorted({point[0] for points in lines.values() for point in points})
    axes.set(xscale="log", xlabel="Labelled pairs", ylabel=score)
    axes.set_xticks(ticks, [f"{tick:g}%" for tick in ticks])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return _embedded(figure)


def _embedded(figure: Figure) -> str:
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", dpi=180)
    return _data_uri(encoded, "png")


def precision_recall(points: list[dict[str, float]], threshold: float) -> Figure:
    """`points` are the scores at each threshold, the marked one among them."""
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


def _picture(pixels: np.ndarray, kind: str) -> str:
    image, encoded = PIL.Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((_PICTURE_SIZE, _PICTURE_SIZE))
    image.save(encoded, kind, quality=88)
    return _data_uri(encoded, kind)


def _data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
