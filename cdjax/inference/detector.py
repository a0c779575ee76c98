"""A trained model, and its folder on disk."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import safetensors.numpy
from flax import traverse_util
from jaxtyping import Bool, Float

from cdjax.data.bands import Bands
from cdjax.data.pairs import Window
from cdjax.errors import UserError, require, unknown
from cdjax.files import read_json, replacing, write_json
from cdjax.inference.inputs import ImageSource, read_dates
from cdjax.inference.predictor import Predictor
from cdjax.models import NETWORKS
from cdjax.models.network import Variables, variable_shapes
from cdjax.weights.names import fill

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Detector:
    predictor: Predictor
    variables: Variables = dataclasses.field(repr=False)
    threshold: float

    def predict(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        bands: Sequence[int] | None = None,
        scale: float | None = None,
    ) -> Bool[np.ndarray, "height width"]:
        """Where the scene has changed. False where either date has no data."""
        return self.probability(before, after, bands=bands, scale=scale) > self.threshold

    def probability(
        self,
        before: ImageSource,
        after: ImageSource,
        *,
        bands: Sequence[int] | None = None,
        scale: float | None = None,
    ) -> Float[np.ndarray, "height width"]:
        """P(change), by the tiles that training scored on, and NaN where either date has no data.

        Takes paths, or arrays with the bands last. `bands` picks among them, counting from 1, and `scale`
        multiplies their values.
        """
        earlier, later, valid = read_dates(before, after, self.predictor.bands, bands, scale)
        height, width, _ = earlier.shape
        result = np.empty((height, width), np.float32)
        parts = (window.slices for window in Window(0, 0, height, width).tiles(self.predictor.tile_size))
        tiles = ((earlier[part], later[part], part) for part in parts)
        for probability, part in self.predictor.stream(self.variables, tiles, jax.local_device_count()):
            result[part] = probability
        if valid is not None:
            result[~valid] = np.nan
        return result

    def save(self, folder: Path) -> None:
        network, bands = self.predictor.network, self.predictor.bands
        name = next(name for name, kind in NETWORKS.items() if kind is type(network))
        description = {
            "format_version": FORMAT_VERSION,
            "network": {"name": name, "options": network.options()},
            "bands": len(bands),
            "source": {"bands": bands.numbers, "available": bands.available, "dtype": bands.dtype},
            "normalization": {"mean": bands.mean, "std": bands.std, "low": bands.low, "high": bands.high},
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
        source = description["source"]
        statistics = {key: tuple(each) for key, each in description["normalization"].items()}
        bands = Bands(tuple(source["bands"]), source["available"], source["dtype"], **statistics)
        predictor = Predictor(network, bands, description["downscale"], description["tile_size"])
        tensors = safetensors.numpy.load_file(folder / "weights.safetensors")
        variables = fill(variable_shapes(network, description["bands"]), tensors, f"{folder} is damaged.")
        return Detector(predictor, variables, description["threshold"])
    except (OSError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise UserError(f"{folder} is damaged ({error!r}). Copy it again from its workdir.") from None
