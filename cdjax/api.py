"""The functions that `import cdjax` offers."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cdjax.config.loading import override, read_config
from cdjax.config.resuming import resumed
from cdjax.config.schema import to_settings
from cdjax.config.values import source_values
from cdjax.data.settings import SourceSettings
from cdjax.inference.detector import Detector
from cdjax.inference.saved import load_model
from cdjax.outputs.suggestions import Suggestion
from cdjax.runtime import devices
from cdjax.suggestions import suggesting
from cdjax.training.run import run


def load_config(name: str | os.PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A shipped config by its name, or a config file, with dotted keys such as `train.steps` overridden."""
    config = read_config(os.fspath(name))
    override(config, overrides or {})
    return config


def train(config: ConfigDict | str | os.PathLike, workdir: str | os.PathLike) -> dict[str, Any]:
    """Trains, or resumes the run in `workdir`, and returns what it wrote to results.json."""
    if not isinstance(config, ConfigDict):
        config = load_config(config)
    return run(to_settings(config), os.fspath(workdir), resumed)


def load(path: str | os.PathLike, *others: str | os.PathLike) -> Detector:
    """The model in a `model/` folder or a workdir, here or in a bucket. Several make an ensemble."""
    devices.enable_compile_cache()
    return Detector(tuple(map(load_model, (path, *others))))


def suggest(
    root: str | os.PathLike,
    count: int,
    out: str | os.PathLike | Sequence[str | os.PathLike] = (),
    *,
    model: str | os.PathLike | None = None,
    tile_size: int | None = None,
    dinov2: bool = False,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> list[Suggestion]:
    """The tiles most worth labelling, best first. `overrides` has the keys of `data` that say how to read."""
    settings = SourceSettings(os.fspath(root), **source_values(overrides or {}))
    paths = [Path(each).expanduser() for each in ([out] if isinstance(out, str | os.PathLike) else out)]
    return suggesting.suggest(
        settings, count, paths, load_model(model) if model else None, tile_size, dinov2, seed
    )
