"""Saves a trained model as a folder, and loads it again."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors.numpy
from flax import traverse_util

from cdjax.data import Zoom
from cdjax.imagery import Bands, Classes, Metadata
from cdjax.inference.tiles.predictor import Predictor
from cdjax.methods.plugins import network_name, network_origin, saved_network
from cdjax.models.class_head import shapes_with_classes
from cdjax.models.network import Variables
from cdjax.models.weights.names import fill
from cdjax.runtime import UserError, require, user_path
from cdjax.runtime.buckets.bucket import Bucket, is_remote
from cdjax.runtime.files import read_json, replacing, write_json

FORMAT_VERSION = 4
"""A model gets the lowest that fits: 2 adds classes, 3 any zoom, and 4 images that are standardised."""
FILES = ("model.json", "weights.safetensors")


@dataclasses.dataclass(frozen=True)
class SavedModel:
    predictor: Predictor
    variables: Variables = dataclasses.field(repr=False)
    threshold: float

    def save(self, folder: Path) -> None:
        network, bands, classes = self.predictor.network, self.predictor.bands, self.predictor.classes
        origin, zoom = network_origin(network), Zoom.of(self.predictor.zoom)
        record = {
            "format_version": 4 if bands.is_standardized else 3 if zoom.rest != 1 else 2 if classes else 1,
            "network": {"name": network_name(network), "options": network.options(), **origin},
            "bands": len(bands),
            "source": {"bands": bands.numbers, "available": bands.available, "dtype": bands.dtype},
            "normalization": {"mean": bands.mean, "std": bands.std, "low": bands.low, "high": bands.high},
            "imagery": bands.metadata and bands.metadata._asdict(),
            **({"downscale": zoom.block} if zoom.rest == 1 else {"zoom": self.predictor.zoom}),
            "tile_size": self.predictor.tile_size,
            "threshold": self.threshold,
            **({"classes": classes.to_json()} if classes else {}),
        }
        flat = traverse_util.flatten_dict(self.variables, sep=".")
        tensors = {path: np.ascontiguousarray(tensor, np.float32) for path, tensor in flat.items()}
        with replacing(folder) as scratch:
            write_json(scratch / "model.json", record)
            (scratch / "weights.safetensors").write_bytes(safetensors.numpy.save(tensors))


def model_folder(path: Path) -> Path:
    """Returns `path` if it is a model's folder, or else the model's folder in that workdir."""
    folder = path if (path / "model.json").is_file() else path / "model"
    other = ", or convert a PyTorch file with `cdjax import`" if path.is_file() else ""
    remedy = f"Name a model folder or a workdir{other}."
    require((folder / "model.json").is_file(), f"{path} holds no model.json. {remedy}")
    return folder


@contextlib.contextmanager
def on_disk(address: str | os.PathLike) -> Iterator[Path]:
    """Yields the path of a model folder or workdir. From a bucket, it first copies the files needed."""
    if not is_remote(address):
        yield user_path(address)
        return
    bucket = Bucket(str(address))
    wanted = {*FILES, *(f"model/{name}" for name in FILES), "config.json", "splits.json"}
    files = {name: stored for name, stored in bucket.listing().items() if name in wanted}
    remedy = "Name a model folder or a workdir."
    require(files.keys() & {"model.json", "model/model.json"}, f"{address} holds no model.json. {remedy}")
    with tempfile.TemporaryDirectory(prefix="cdjax-") as folder:
        for name, stored in files.items():
            bucket.download(name, stored, Path(folder, name))
        yield Path(folder)


def load_model(address: str | os.PathLike) -> SavedModel:
    with on_disk(address) as path:
        return _load(model_folder(path))


def _load(folder: Path) -> SavedModel:
    record = read_json(folder / "model.json", FORMAT_VERSION)
    try:
        network = saved_network(record["network"], folder)
        source = record["source"]
        statistics = {key: tuple(each) for key, each in record["normalization"].items()}
        numbers, metadata = tuple(source["bands"]), Metadata.from_json(record.get("imagery"))
        bands = Bands(numbers, source["available"], source["dtype"], **statistics, metadata=metadata)
        classes = Classes.from_json(record.get("classes"))
        zoom = record.get("zoom") or 1 / record["downscale"]
        predictor = Predictor(network, bands, zoom, record["tile_size"], classes=classes)
        tensors = safetensors.numpy.load_file(folder / "weights.safetensors")
        shapes = shapes_with_classes(network, record["bands"], len(classes))
        variables = fill(shapes, tensors, f"{folder} is damaged.")
        values = map(np.asarray, (*tensors.values(), bands.mean, bands.std, record["threshold"]))
        is_finite = all(np.isfinite(each).all() for each in values)
        variances = [each for name, each in tensors.items() if name.endswith(".var")]
        if not (is_finite and all(bands.std) and all((each >= 0).all() for each in variances)):
            remedy = "Train or copy it again."
            raise UserError(f"{folder} holds numbers that are not finite, or a negative variance. {remedy}")
        return SavedModel(predictor, variables, record["threshold"])
    except (OSError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise UserError(f"{folder} is damaged ({error!r}). Copy it again from its workdir.") from None


def checked_threshold(threshold: float) -> float:
    require(0 <= threshold <= 1, f"The threshold is {threshold}. Give a probability, from 0 to 1.")
    return threshold
