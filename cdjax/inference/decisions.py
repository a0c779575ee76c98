"""Turns a model's probabilities into a label."""

import numpy as np
from jaxtyping import Float

from cdjax.imagery.labels.classes import Classes
from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.pairs import Label

Probability = Float[np.ndarray, "*planes height width"]
"""It is P(change) or, with classes, a plane of P(marked) and one of P(class | marked) for each class."""


def marked(probability: Probability) -> Float[np.ndarray, "height width"]:
    """Returns P(marked), the probability that a pixel has change or any of the classes."""
    return probability[0] if probability.ndim == 3 else probability


def of_change(probability: Probability, classes: Classes) -> Float[np.ndarray, "height width"]:
    """Returns P(change), which leaves out the classes that are no change."""
    if all(each.is_change for each in classes):
        return marked(probability)
    share = sum(plane for each, plane in zip(classes, probability[1:], strict=True) if each.is_change)
    return probability[0] * np.minimum(share, 1)


def decided(probability: Probability, threshold: float) -> Label:
    """Returns the likeliest class where P(marked) is above the threshold, and `IGNORED` where it is NaN."""
    label = (marked(probability) > threshold).view(np.uint8)
    if probability.ndim == 3:
        places = np.flatnonzero(label)
        shares = probability[1:].reshape(len(probability) - 1, -1).take(places, 1)
        label.ravel()[places] = shares.argmax(0) + 1
    label[np.isnan(marked(probability))] = IGNORED
    return label
