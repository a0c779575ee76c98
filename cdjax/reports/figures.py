"""Curves and pictures, as data URIs that a page can embed."""

import base64
import io
from typing import NamedTuple

import numpy as np
import PIL.Image
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Told apart with any kind of colour blindness (Okabe and Ito's palette).
ERROR_COLORS = {
    "unchanged": (0, 0, 0),
    "false alarm": (230, 159, 0),
    "missed": (86, 180, 233),
    "found": (255, 255, 255),
    "ignored": (120, 120, 120),
}
_PICTURE_SIZE = 320


class Sample(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


def error_map(label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    outcome = np.where(label > 1, 4, 2 * (label == 1) + prediction)
    return np.array(list(ERROR_COLORS.values()), np.uint8)[outcome]


def sample_pictures(sample: Sample) -> dict[str, str]:
    return {
        "Before": _picture(sample.before, "jpeg"),
        "After": _picture(sample.after, "jpeg"),
        "Label": _picture(error_map(sample.label, sample.label == 1), "png"),
        "Errors": _picture(error_map(sample.label, sample.prediction), "png"),
    }


def curves(log: list[dict[str, float]], names: list[str], chosen_step: int | None = None) -> str:
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for name in names:
        steps, values = zip(*((line["step"], line[name]) for line in log if name in line), strict=True)
        label = name.removeprefix("val_").replace("_", " ")
        axes.plot(steps, values, label=label, marker="." if len(steps) < 40 else None, linewidth=1.3)
    if chosen_step is not None:
        axes.axvline(chosen_step, color="0.5", linestyle=":", label="chosen")
    axes.set_xlabel("step")
    axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", dpi=180)
    return _data_uri(encoded, "png")


def _picture(pixels: np.ndarray, kind: str) -> str:
    image, encoded = PIL.Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((_PICTURE_SIZE, _PICTURE_SIZE))
    image.save(encoded, kind, quality=88)
    return _data_uri(encoded, kind)


def _data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
