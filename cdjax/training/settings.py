"""Holds the typed and checked settings that describe a run."""

import dataclasses
from typing import Any

from flax import traverse_util

from cdjax.data import PLANNED, DataSettings, PlanSettings
from cdjax.imagery import Bands
from cdjax.inference.tiles.predictor import checked_scales
from cdjax.methods import Method
from cdjax.models import Network
from cdjax.models.class_head import require_dates
from cdjax.models.network import Normalization
from cdjax.models.ops.lowering import PRECISIONS, chosen_precision
from cdjax.models.weights.pretrained import is_backbone, is_saved_model
from cdjax.runtime import devices, require, unknown
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.step import Execution, Learner

TO_SAVE_MEMORY = (
    "Set train.remat=true. Or, in a new workdir, raise train.micro_batches, "
    "or lower train.batch_size or data.crop_size."
)
_METRICS = ("iou", "f1", "f2", "kappa", "mean_iou", "mean_f1")
_FIXED = ("none", "backbone", "all")


def _require_positive(section: str, settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        require(value is None or value >= 1, f"{section}.{key} is {value}. Give 1 or more.")


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """Holds the config's `train` section."""

    epochs: int = 80
    """Training makes this many passes over the unlabelled pairs, or the labelled if it uses no others."""
    steps: int | None = None
    """Sets the length of the run in steps, and overrides `epochs`. If both are None, it is planned."""
    batch_size: int = 8
    """A step takes this many labelled pairs, over all devices."""
    unlabeled_batch_size: int | None = None
    """A step takes this many unlabelled pairs, over all devices. None means as many as labelled."""
    checkpoint_every: int = 1000
    """Sets the steps between checkpoints. The last step always gets one."""
    log_every: int = 20
    """Sets the steps between lines of the log. The last step always gets one."""
    precision: str = "auto"
    """Says "float32", "bfloat16" or, on a CPU, "float64". "auto" takes bfloat16 where that is faster."""
    remat: bool = False
    """Saves memory by computing the backbone's blocks again for the gradient."""
    micro_batches: int = 1
    """Saves memory by summing the gradients of this many parts of a batch. It changes the result."""
    norm_devices: int | None = None
    """BatchNorm spans groups of this many devices instead of all, which changes the result."""
    profile: bool = False
    """Records the third to fifth step in tensorboard/, for XProf or Perfetto."""
    fixed_statistics: str = "none"
    """Says which BatchNorm layers keep their starting statistics: "none", "backbone" or "all"."""
    labels_alone_share: float = 0.0
    """This first share of the run uses labels alone. Its best model stays unless beaten. None plans it."""
    gap_weight: float = 0.0
    """Adds this much weight to labelled gaps of up to 10 px between objects, so that they can be counted."""

    kernel_deviation: float | None = None
    """Kernels that are not pretrained start from a normal with this deviation. None leaves the network's."""
    change_weight: float = 1.0
    """In the labelled pairs' cross-entropy, a changed pixel counts this many times as much as another."""

    def __post_init__(self) -> None:
        _require_positive("train", {key: value for key, value in vars(self).items() if type(value) is int})
        if self.precision not in PRECISIONS:
            raise unknown("train.precision", self.precision, PRECISIONS)
        if self.fixed_statistics not in _FIXED:
            raise unknown("train.fixed_statistics", self.fixed_statistics, _FIXED)
        share = self.labels_alone_share
        require(0 <= share <= 1, f"train.labels_alone_share is {share}. Give 0 to 1.")
        for key in ("gap_weight", "change_weight", "kernel_deviation"):
            require((getattr(self, key) or 0) >= 0, f"train.{key} is {getattr(self, key)}. Give 0 or more.")

    def execution(self, platform: str) -> Execution:
        precision = chosen_precision(self.precision, platform)
        return Execution(precision, self.remat, self.micro_batches, self.norm_devices, self.fixed_statistics)


@dataclasses.dataclass(frozen=True)
class EvalSettings:
    """Holds the config's `eval` section."""

    every_epochs: int = 5
    """Sets the epochs between validations."""
    every: int | None = None
    """Sets the steps between validations, and overrides `every_epochs`. If both are None, it is planned."""
    tile_size: int | None = None
    """Sets the side of a scored tile, in the files' pixels. None means the plan's, or a crop's ground."""
    threshold: float | None = 0.5
    """A pixel is mapped as change where P(change) is above this. None chooses it on val."""
    metric: str = "iou"
    """This score on val chooses the step and the threshold: iou, f1, f2, kappa, mean_iou or mean_f1."""
    threshold_confidence: float = 0.0
    """The threshold leaves 0.5 only if val shows a gain with this confidence. 0 takes val's best as it is."""
    precision: str = "float32"
    """Validation computes in "float32", "bfloat16" or "float64". Test is always scored in float32."""
    test_scales: tuple = (1.0,)
    """Test averages the logits of the images at these scales, as in 1,1.25."""
    test_flips: bool = False
    """Test averages over the four mirror images."""

    def __post_init__(self) -> None:
        checked_scales(self.test_scales)
        if self.metric not in _METRICS:
            raise unknown("eval.metric", self.metric, _METRICS)
        if self.precision not in PRECISIONS[1:]:
            raise unknown("eval.precision", self.precision, PRECISIONS[1:])
        _require_positive("eval", {key: getattr(self, key) for key in ("every_epochs", "every", "tile_size")})
        cause = f"eval.threshold is {self.threshold}."
        remedy = "Give a value between 0 and 1, or None to choose it on val."
        require(self.threshold is None or 0 < self.threshold < 1, f"{cause} {remedy}")
        cause = f"eval.threshold_confidence is {self.threshold_confidence}."
        remedy = "Give 0, or from 0.5 to under 1."
        require(self.threshold_confidence == 0 or 0.5 <= self.threshold_confidence < 1, f"{cause} {remedy}")


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int
    """Fixes the labelled subset, the initial weights, the order of the data and its augmentation."""
    data: DataSettings
    network: Network
    """`model.name` chooses the network. Its options are in the section of that name."""
    pretrained: str
    """Names the starting weights: "imagenet", a hub's OWNER/NAME, a file, a saved model, or "" for random."""
    generators: str
    """Names the folder that `cdjax style` made, for the networks that redraw a date by CUT."""
    method: Method
    """`method.name` chooses the method. Its options are in the section of that name."""
    optimizer: OptimizerSettings
    train: TrainSettings
    eval: EvalSettings
    plan: PlanSettings
    record: dict[str, Any]
    """This is the config that the settings were read from, as plain values."""

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**31, f"seed is {self.seed}. Give a number from 0 to {2**31 - 1}.")
        crop, least = self.data.crop_size, self.network.smallest_crop
        remedy = f"Give {least} or more."
        require(crop >= least, f"data.crop_size is {crop}, too small for this network's patches. {remedy}")
        if self.data.train_on_val:
            require(self.eval.threshold, "data.train_on_val leaves no val. Give eval.threshold, such as 0.5.")
        if self.data.classes:
            require_dates(self.network)

    @property
    def open_keys(self) -> set[str]:
        """Returns the keys that the config leaves to the plan."""
        values = traverse_util.flatten_dict(self.record, sep=".")
        keys = {key for key, other in PLANNED.items() if values.get(key, 0) is values.get(other) is None}
        return keys if values.get("model.dino_fpn.zoom", 1) == 1 else keys - {"data.zoom"}

    def with_keys(self, keys: dict[str, Any]) -> "Settings":
        """Returns the settings with other values for some dotted keys. `record` stays as the user gave it."""
        sections = traverse_util.unflatten_dict(keys, sep=".").items()
        changed = {name: dataclasses.replace(getattr(self, name), **values) for name, values in sections}
        return dataclasses.replace(self, **changed)

    @property
    def unlabeled_batch_size(self) -> int:
        return (self.train.unlabeled_batch_size or self.train.batch_size) if self.method.views else 0

    def require_fit(self, device_count: int) -> None:
        sizes = {"batch_size": self.train.batch_size, "unlabeled_batch_size": self.unlabeled_batch_size}
        for key, size in sizes.items():
            devices.require_divisible(f"train.{key}", size, device_count, self.train.micro_batches)
        cause = f"train.norm_devices is {self.train.norm_devices}."
        remedy = f"Give a divisor of the {device_count} devices."
        require(device_count % (self.train.norm_devices or 1) == 0, f"{cause} {remedy}")

    def learner(self, bands: Bands, steps: int, platform: str) -> Learner:
        # Only layers that were pretrained on this kind of image are good enough to freeze.
        network = self.network if self.pretrained and bands.is_photograph else self.network.thawed()
        optimizer = self.optimizer.for_batch(self.train.batch_size)
        normalization, classes = Normalization(bands.mean, bands.std), len(self.data.named_classes())
        execution = self.train.execution(platform)
        if not (is_saved_model(self.pretrained) or is_backbone(network, self.pretrained)):
            execution = execution._replace(fixed_statistics="none")  # A random start needs the batches' own.
        weights = self.train.gap_weight, self.train.change_weight
        return Learner(network, self.method, optimizer, normalization, steps, execution, classes, *weights)
