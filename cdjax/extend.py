"""Exports what a method or a network of your own needs. docs/extending.md has an example of each."""

from cdjax.methods.losses import cross_entropy, dice, masked_mean
from cdjax.methods.method import Batch, Clock, LossOutput, Method, WithTeacher
from cdjax.methods.model import Model, Pass, View
from cdjax.methods.parts.target import Diagnostics, Target, cutmix_box
from cdjax.models.layers import Conv, ConvNorm, absolute_difference
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops.resize import bilinear
from cdjax.runtime.collectives import example_keys, global_mean

__all__ = [
    "Batch", "Clock", "Conv", "ConvNorm", "Diagnostics", "Images", "LossOutput", "Method", "Model", "Network",
    "Output", "Pass", "Perturb", "Target", "Term", "View", "WithTeacher", "absolute_difference", "bilinear",
    "cross_entropy", "cutmix_box", "dice", "example_keys", "global_mean", "masked_mean", "siamese",
    "unperturbed",
]  # fmt: skip
