"""Defines the functions that `import cdjax` offers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from cdjax.config.loading import override, read_config, source_values
from cdjax.config.resuming import command_of, resumed
from cdjax.config.schema import to_settings
from cdjax.data import Arrays, SourceSettings, arrays
from cdjax.evaluation.scores import evaluation
from cdjax.imagery import ReadOptions, only_layer, parse_numbers
from cdjax.inference.detector import Detector, File, band_numbers, plain, whole
from cdjax.inference.saved import load_model
from cdjax.inference.series import dating
from cdjax.labeling.active_learning.session import Questions
from cdjax.labeling.suggestions import suggesting
from cdjax.labeling.suggestions.writing import Suggestion
from cdjax.labeling.unsupervised import method_named
from cdjax.methods.plugins import register_method as register_method
from cdjax.methods.plugins import register_network as register_network
from cdjax.runtime import devices, quoting_arguments, require, user_path
from cdjax.training.log import Callback
from cdjax.training.planning import each_batch
from cdjax.training.run import run


@quoting_arguments
def load_config(name: File, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a shipped config by its name, or a config file, and overrides keys such as `train.steps`."""
    config = read_config(os.fspath(name))
    override(config, plain(overrides or {}))
    return config


@quoting_arguments
def train(
    config: ConfigDict | File,
    workdir: File,
    *,
    data: Arrays | File | None = None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Any]:
    """Trains, or resumes the run in `workdir`, and returns what it wrote to results.json.

    `data` stands in for `data.root`. Each callback gets each line of metrics.jsonl, as a dict.
    """
    cause = "callbacks is no list of functions."
    remedy = "Give one, such as [print]."
    require(isinstance(callbacks, Sequence) and all(map(callable, callbacks)), f"{cause} {remedy}")
    root, in_memory = _source(data)
    config = _loaded(config)
    settings = to_settings(config, root)
    return run(settings, command_of(config, settings), os.fspath(workdir), resumed, in_memory, callbacks)


@quoting_arguments
def batches(config: ConfigDict | File, *, data: Arrays | File | None = None) -> Iterator[dict[str, Any]]:
    """Yields the augmented batches that `train` would learn from, one for each step."""
    root, in_memory = _source(data)
    return each_batch(to_settings(_loaded(config), root), in_memory)


@quoting_arguments
def evaluate(
    model: File,
    data: Arrays | File,
    *,
    split: str | None = None,
    threshold: float | None = None,
    bands: Sequence[int] | None = None,
    scale: float | None = None,
    precision: str = "float32",
    flips: bool = False,
    test_scales: Sequence[float] = (1.0,),
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Returns what `cdjax evaluate` prints. `overrides` has the keys of `data` that say how to read."""
    root, in_memory = _source(data)
    keys = _keys(overrides)
    bands = band_numbers(bands) or parse_numbers("data.bands", keys.get("bands", ""))
    saved, labeled = evaluation.open_both(model, root, keys, split, plain(threshold), bands, in_memory)
    testing = flips, precision, plain(test_scales)
    return evaluation.score_model(saved, labeled, evaluation.Details(), bands, plain(scale), *testing)


def _keys(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    return source_values(plain(overrides or {}))


def _source(data: Arrays | File | None) -> tuple[str, Arrays | None]:
    if data is None or isinstance(data, File):
        return os.fspath(data or ""), None
    return arrays.ROOT, data


def _loaded(config: ConfigDict | File) -> ConfigDict:
    return config if isinstance(config, ConfigDict) else load_config(config)


@quoting_arguments
def load(path: File, *others: File) -> Detector:
    """Loads the model in a `model/` folder or a workdir, here or in a bucket. Several make an ensemble."""
    devices.enable_compile_cache()
    return Detector(tuple(map(load_model, (path, *others))))


@quoting_arguments
def when(root: File, out: File, *, model: File | None = None, overwrite: bool = False, **keys: Any) -> None:
    """Writes the map of dates of `cdjax when`. The keys are its other flags, such as `aoi`."""
    aoi = keys.get("aoi") and only_layer(str(keys["aoi"]), "--aoi")
    reading = ReadOptions(**plain(keys) | {"aoi": aoi, "bands": band_numbers(keys.get("bands"))})
    writer = load(model)._writer(**keys) if model else None
    dating.write(user_path(root), user_path(out), reading, writer, overwrite)


@quoting_arguments
def unsupervised(method: str = "probe", *, size: float | None = None) -> Detector:
    """Returns a detector that needs no model and no label: "probe", "cva" or "irmad"."""
    return Detector((), method_named(method, plain(size)))


@quoting_arguments
def suggest(
    root: File,
    count: int,
    out: File | Sequence[File] = (),
    *,
    model: File | None = None,
    tile_size: int | None = None,
    dinov2: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    overrides: Mapping[str, Any] | None = None,
) -> list[Suggestion]:
    """Returns the tiles most worth labelling, best first. `overrides` has keys of `data`."""
    settings = SourceSettings(os.fspath(root), **_keys(overrides))
    paths = [user_path(each) for each in ([out] if isinstance(out, File) else out)]
    count, tile_size, seed = whole("count", count), whole("tile_size", tile_size), whole("seed", seed)
    saved = load_model(model) if model else None
    return suggesting.suggest(settings, count, paths, saved, tile_size, dinov2, seed, overwrite)


@quoting_arguments
def questions(
    root: File, *, seed: int = 0, size: float | None = None, overrides: Mapping[str, Any] | None = None
) -> Questions:
    """Returns the questions of `cdjax label` about a data folder, going on from the answers saved there."""
    return Questions(SourceSettings(os.fspath(root), **_keys(overrides)), whole("seed", seed), plain(size))
