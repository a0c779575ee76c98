"""Everything that describes a run, typed and checked."""

import dataclasses
from typing import Any

from cdjax.data.settings import DataSettings
from cdjax.errors import require, unknown
from cdjax.methods import Method
from cdjax.models import Network
from cdjax.training.optimizer import OptimizerSettings

_METRICS = ("iou", "f1", "f2", "kappa")


def _require_positive(section: str, settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        require(value is None or value >= 1, f"{section}.{key} is {value}. Give 1 or more.")


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The config's `train` section."""

    epochs: int = 80
    """Of the unlabelled pairs, or of the labelled ones where the method uses no others."""
    steps: int | None = None
    """Overrides `epochs`."""
    batch_size: int = 8
    """Labelled pairs in a step, over all devices."""
    unlabeled_batch_size: int | None = None
    """None means as many as labelled."""
    checkpoint_every: int = 1000
    log_every: int = 20

    def __post_init__(self) -> None:
        _require_positive("train", vars(self))


@dataclasses.dataclass(frozen=True)
class EvalSettings:
    """The config's `eval` section."""

    every_epochs: int = 5
    every: int | None = None
    """Steps between validations. Overrides `every_epochs`."""
    tile_size: int | None = None
    """In the pixels of the files. None means the ground that a training crop covers."""
    threshold: float | None = 0.5
    """Change is where P(change) is above it. None chooses it on val."""
    metric: str = "iou"
    """The score on val by which the step, and the threshold, are chosen."""

    def __post_init__(self) -> None:
        if self.metric not in _METRICS:
            raise unknown("eval.metric", self.metric, _METRICS)
        _require_positive("eval", {key: getattr(self, key) for key in ("every_epochs", "every", "tile_size")})
        require(
            self.threshold is None or 0 < self.threshold < 1,
            f"eval.threshold is {self.threshold}. Give a value between 0 and 1, or None to choose it on val.",
        )


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int
    data: DataSettings
    network: Network
    pretrained: str
    generators: str
    method: Method
    optimizer: OptimizerSettings
    train: TrainSettings
    eval: EvalSettings
    record: dict[str, Any]
    """The config that these were read from, as plain values."""

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**31, f"seed is {self.seed}. Give a number from 0 to {2**31 - 1}.")

    @property
    def unlabeled_batch_size(self) -> int:
        return (self.train.unlabeled_batch_size or self.train.batch_size) if self.method.views else 0
