"""A trained model, and its folder on disk."""

import dataclasses
import os
from pathlib import Path

import jax
import numpy as np
import safetensors.numpy
from flax import traverse_util
from jaxtyping import Bool, Float

from cdjax.data import images
from cdjax.data.pairs import Image
from cdjax.errors import UserError, require, unknown
from cdjax.files import read_json, replacing, write_json
from cdjax.inference.predictor import Predictor
from cdjax.inference.tiling import windows
from cdjax.models import NETWORKS
from cdjax.models.network import Variables, variable_shapes
from cdjax.models.normalization import Normalization
from cdjax.weights.names import fill

FORMAT_VERSION = 1

ImageSource = Image | str | os.PathLike


@dataclasses.dataclass(frozen=True)
class Detector:
    predictor: Predictor
    variables: Variables = dataclasses.field(repr=False)
    threshold: float

    def predict(self, before: ImageSource, after: ImageSource) -> Bool[np.ndarray, "height width"]:
        """Where the scene has changed."""
        return self.probability(before, after) > self.threshold

    def probability(self, before: ImageSource, after: ImageSource) -> Float[np.ndarray, "height width"]:
        """P(change), by the tiles that training scored on. Takes paths, or arrays with the bands last."""
        earlier, later = self._pixels(before), self._pixels(after)
        require(
            earlier.shape == later.shape, f"The dates differ in shape: {earlier.shape} and {later.shape}."
        )
        result = np.empty(earlier.shape[:2], np.float32)
        tiles = (
            (earlier[window], later[window], window)
            for window in windows(len(result), result.shape[1], self.predictor.tile_size)
        )
        for probability, window in self.predictor.stream(self.variables, tiles, jax.local_device_count()):
            result[window] = probability
        return result

    def _pixels(self, source: ImageSource) -> Image:
        pixels = (
            images.read_image(Path(source)) if isinstance(source, str | os.PathLike) else np.asarray(source)
        )
        bands = len(self.predictor.normalization.mean)
        require(
            pixels.dtype == np.uint8 and pixels.shape[2:] == (bands,),
            f"This model takes uint8 images of shape (height, width, {bands}), not {pixels.dtype} {pixels.shape}.",
        )
        return pixels

    def save(self, folder: Path) -> None:
        network = self.predictor.network
        name = next(name for name, kind in NETWORKS.items() if kind is type(network))
        description = {
            "format_version": FORMAT_VERSION,
            "network": {"name": name, "options": network.options()},
            "bands": len(self.predictor.normalization.mean),
            "normalization": dataclasses.asdict(self.predictor.normalization),
            "downscale": self.predictor.downscale,
            "tile_size": self.predictor.tile_size,
            "threshold": self.threshold,
        }
        flat = traverse_util.flatten_dict(self.variables, sep=".")
        tensors = {path: np.ascontiguousarray(tensor) for path, tensor in flat.items()}
        with replacing(folder) as scratch:
            write_json(scratch / "model.json", description)
            (scratch / "weights.safetensors").write_bytes(safetensors.numpy.save(tensors))


def load_detector(path: Path) -> Detector:
    """Opens a model folder, or the one in a workdir."""
    folder = path if (path / "model.json").is_file() else path / "model"
    require(
        (folder / "model.json").is_file(), f"{path} holds no model.json. Name a model folder or a workdir."
    )
    description = read_json(folder / "model.json", FORMAT_VERSION)
    try:
        name = description["network"]["name"]
        if name not in NETWORKS:
            raise unknown(f"network in {folder}:", name, NETWORKS)
        network = NETWORKS[name](**description["network"]["options"])
        normalization = Normalization(
            **{key: tuple(each) for key, each in description["normalization"].items()}
        )
        predictor = Predictor(network, normalization, description["downscale"], description["tile_size"])
        tensors = safetensors.numpy.load_file(folder / "weights.safetensors")
        variables = fill(variable_shapes(network, description["bands"]), tensors, f"{folder} is damaged.")
        return Detector(predictor, variables, description["threshold"])
    except (OSError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise UserError(f"{folder} is damaged ({error!r}). Copy it again from its workdir.") from None
