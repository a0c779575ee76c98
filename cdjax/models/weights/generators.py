"""Saves and loads SDFPNet's two CUT generators."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import safetensors.numpy
from flax import traverse_util

from cdjax.models.cut import Generator
from cdjax.models.network import Variables
from cdjax.models.sdfpnet import DIRECTIONS
from cdjax.models.weights.names import fill
from cdjax.runtime import UserError, require
from cdjax.runtime.files import read_json, replacing, write_json

FORMAT_VERSION = 1
DESCRIPTION, _WEIGHTS = "generators.json", "generators.safetensors"


@dataclasses.dataclass(frozen=True)
class Generators:
    width: int
    blocks: int
    bands: int
    params: Variables = dataclasses.field(repr=False)
    """Each generator's parameters, keyed by its direction."""

    def save(self, folder: Path) -> None:
        flat = traverse_util.flatten_dict(self.params, sep=".")
        with replacing(folder / _WEIGHTS) as scratch:
            scratch.write_bytes(safetensors.numpy.save(jax.tree.map(np.ascontiguousarray, flat)))
        sizes = {"width": self.width, "blocks": self.blocks, "bands": self.bands}
        write_json(folder / DESCRIPTION, {"format_version": FORMAT_VERSION, **sizes})


def load_generators(folder: Path) -> Generators:
    require((folder / DESCRIPTION).is_file(), f"{folder} holds no {DESCRIPTION}. Let `cdjax style` finish.")
    description = read_json(folder / DESCRIPTION, FORMAT_VERSION)
    try:
        width, blocks, bands = (description[key] for key in ("width", "blocks", "bands"))
        tensors = safetensors.numpy.load_file(folder / _WEIGHTS)
    except (OSError, KeyError, safetensors.SafetensorError) as error:
        raise UserError(f"{folder} is damaged ({error!r}). Run `cdjax style` again.") from None
    images = jax.ShapeDtypeStruct((1, 32, 32, bands), np.float32)
    shapes = jax.eval_shape(Generator(width, blocks).init, jax.random.key(0), images)["params"]
    params = fill(dict.fromkeys(DIRECTIONS, shapes), tensors, f"{folder} is damaged.")
    return Generators(width, blocks, bands, params)
