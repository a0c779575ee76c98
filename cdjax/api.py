"""The functions that `import cdjax` offers."""

import os
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from cdjax.config.loading import override, read_config
from cdjax.config.resuming import resumed
from cdjax.config.schema import to_settings
from cdjax.inference.detector import Detector
from cdjax.inference.saved import load_model
from cdjax.runtime import devices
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
