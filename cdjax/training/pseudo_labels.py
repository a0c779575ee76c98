"""Pictures a few unlabelled pairs as the method treats them at the end of a run, for the report."""

import operator

import jax
import numpy as np
import scipy.ndimage
from matplotlib import colormaps

from cdjax.imagery.bands import Bands
from cdjax.imagery.pictures import ERROR_COLORS, embedded
from cdjax.methods.parts.diagnostics import Diagnostics
from cdjax.methods.parts.target import Target
from cdjax.runtime import devices, progress
from cdjax.training.plan import Plan
from cdjax.training.step import State

_SHOWN = 4


def pseudo_label_examples(plan: Plan, replicated: State) -> list[dict[str, str]]:
    if not plan.settings.method.views or plan.labels_alone == plan.learner.steps:
        return []
    with progress.waiting("Picturing pseudo-labels"):
        batch = devices.split(plan.batches()[plan.learner.steps])
        shown = jax.tree.map(devices.gather, devices.launch(plan.learner.diagnostics)(replicated, batch))
    if shown is None:  # A user's method need not make pseudo-labels.
        return []
    most_changed = np.argsort(-shown.pseudo.changed.sum((1, 2)), kind="stable")[:_SHOWN]
    pairs = (jax.tree.map(operator.itemgetter(index), shown) for index in most_changed)
    return [_pictures(plan.dataset.bands, pair) for pair in pairs]


def _pictures(bands: Bands, pair: Diagnostics) -> dict[str, str]:
    """Returns the weak view, the student's view and the pseudo-label as data URIs, by heading."""
    taught, pasted, uncertainty = jax.tree.map(np.asarray, (pair.taught, pair.pasted, pair.uncertainty))

    def dates(target: Target) -> list[np.ndarray]:
        images = (np.asarray(date) * bands.std + bands.mean for date in target.view)
        if bands.dtype == "uint8":
            return [bands.picture(image.round().clip(0, 255).astype(np.uint8)) for image in images]
        return [bands.picture(image) for image in images]

    def outlined(pixels: np.ndarray) -> np.ndarray:
        if pasted is None:
            return pixels
        is_edge = pasted & ~scipy.ndimage.binary_erosion(pasted, np.ones((3, 3)))
        return np.where(is_edge[..., None], np.array(ERROR_COLORS["false alarm"], np.uint8), pixels)

    grey = np.array(ERROR_COLORS["ignored"])
    label = grey + (taught.weight * taught.valid)[..., None] * (255 * taught.changed[..., None] - grey)
    pictures = dict(zip(("Before", "After"), dates(pair.pseudo), strict=True))
    if uncertainty is not None:
        pictures["Uncertainty"] = colormaps["magma"](uncertainty, bytes=True)[..., :3]
    pictures["Student's before"], pictures["Student's after"] = map(outlined, dates(taught))
    pictures["Pseudo-label"] = outlined(label.round().astype(np.uint8))
    return {heading: embedded(pixels, "png") for heading, pixels in pictures.items()}
