"""How far the generators of `cdjax style` move a data set's test images in colour, and their edges.

python -m experiments.style_check STYLE DATA [--size=256]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.ndimage
import scipy.stats

from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.models.cut import Generator
from cdjax.models.weights.generators import load_generators

SHIFT = 2


def color_distance(one: np.ndarray, other: np.ndarray) -> float:
    """The earth mover's distance between two sets of images in grey levels, as a mean over the bands."""
    bands = [images.reshape(-1, images.shape[-1]).T for images in (one, other)]
    return float(np.mean(list(map(scipy.stats.wasserstein_distance, *bands))))


def edge_agreement(one: np.ndarray, other: np.ndarray) -> float:
    """The mean correlation of two images' gradient magnitudes."""

    def edges(image: np.ndarray) -> np.ndarray:
        return np.hypot(*(scipy.ndimage.sobel(image.mean(-1), axis) for axis in (0, 1))).ravel()

    return float(np.mean([np.corrcoef(edges(a), edges(b))[0, 1] for a, b in zip(one, other, strict=True)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("style", type=Path)
    parser.add_argument("data", help="of 8-bit images")
    parser.add_argument("--size", type=int, default=256, help="of the corner that is taken from each pair")
    flags = parser.parse_args()
    generators = load_generators(flags.style)
    draw = jax.jit(Generator(generators.width, generators.blocks).apply)
    pairs = (pair.read() for pair in open_split(DataSettings(flags.data), "test").pairs)
    corners = [[date[: flags.size, : flags.size] for date in (raw.before, raw.after)] for raw in pairs]
    before, after = np.array(corners, np.float32).swapaxes(0, 1)

    for direction, source, style in (("to_after", before, after), ("to_before", after, before)):
        variables = {"params": generators.params[direction]}
        drawn = (np.concatenate([draw(variables, each[None] / 127.5 - 1)[0] for each in source]) + 1) * 127.5
        print(
            f"{direction}: the colours' distance from the other date falls from "
            f"{color_distance(source, style):.1f} to {color_distance(drawn, style):.1f}. "
            f"Edges correlate with the original's by {edge_agreement(drawn, source):.2f}, "
            f"and by {edge_agreement(drawn[:, SHIFT:, SHIFT:], source[:, :-SHIFT, :-SHIFT]):.2f} "
            f"if moved {SHIFT} px"
        )


if __name__ == "__main__":
    main()
