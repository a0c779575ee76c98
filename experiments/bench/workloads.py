"""The work that is timed: a config, and a random batch of its shapes."""

import dataclasses
from typing import Any

import jax
import numpy as np

import cdjax
from cdjax.config.schema import to_settings
from cdjax.imagery.bands import RGB
from cdjax.training.compiling import batch_shapes
from cdjax.training.settings import Settings


@dataclasses.dataclass(frozen=True)
class Workload:
    config: str
    method: str
    batch_size: int
    """On each device. PyTorch gets one device."""
    trains: bool = True
    precision: str = "float32"
    crop_size: int | None = None
    """None means the config's."""

    def settings(self) -> Settings:
        keys = {"data.root": "none", "method.name": self.method, "train.batch_size": self.batch_size}
        keys |= {"data.crop_size": self.crop_size} if self.crop_size else {}
        return to_settings(cdjax.load_config(self.config, keys | {"train.precision": self.precision}))

    def pixels(self) -> dict[str, Any]:
        random = np.random.default_rng(0)

        def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
            return random.integers(like.dtype == bool, 256 if like.ndim == 4 else 2, like.shape).astype(
                like.dtype
            )

        return jax.tree.map(draw, batch_shapes(self.settings(), 1))

    def normalized(self) -> dict[str, Any]:
        mean, std = np.float32(RGB.mean), np.float32(RGB.std)
        return jax.tree.map(lambda array: (array - mean) / std if array.ndim == 4 else array, self.pixels())

    def __str__(self) -> str:
        settings = self.settings()
        work = f"A {self.method} step of" if self.trains else "Predicting with"
        pairs = " + ".join([str(self.batch_size)] * (2 if settings.method.views else 1))
        return f"{work} {settings.record['model']['name']}, {pairs} pairs of {settings.data.crop_size} px"


WORKLOADS = {
    # First, since only training keeps freed memory, which cannot be undone.
    "predict": Workload("fpa_whu", "supervised", 2, trains=False),
    "dpt_predict": Workload("unimatch_v2_levir", "supervised", 2, trains=False),
    "fpa": Workload("fpa_whu", "fpa", 2),
    "quick": Workload("brief", "supervised", 4),
    "dpt": Workload("unimatch_v2_levir", "supervised", 2),
    "isnet": Workload("isnet_levir", "supervised", 2),
}
