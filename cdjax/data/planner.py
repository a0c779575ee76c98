"""Plans the keys that the user has left open, from a fingerprint of the data alone."""

import dataclasses
import math
from typing import Any

from cdjax.data.batches.geometry import Zoom
from cdjax.data.fingerprint import Fingerprint
from cdjax.runtime import require

PLANNED = {
    "data.zoom": "data.downscale",
    "data.crop_size": "",
    "data.seek_change": "",
    "train.steps": "train.epochs",
    "train.labels_alone_share": "",
    "eval.every": "eval.every_epochs",
    "eval.tile_size": "",
}
"""Each of these keys is open if it is None, and so is the other key that would settle it."""

_ZOOMS = sorted(zoom for power in range(-4, 2) for zoom in (2.0**power, 1.5 * 2.0**power))
"""Half of each is one too, so that files of twice the resolution give the network the same images."""
_SMALLEST_OBJECT, _SMALLEST_IMAGE, _SCORED_TILE = 8, 64, 512
"""These are sides, in the pixels that the network sees."""
_ENOUGH_CROPS = 32


@dataclasses.dataclass(frozen=True)
class PlanSettings:
    """Holds the config's `plan` section."""

    width: float = 0.0
    """The plan zooms until change is about this many pixels wide. 0 leaves the labels unmeasured."""
    crop_size: int = 128
    """Stands in for a `data.crop_size` of None. Very small images get less."""
    steps: int = 2000
    """Stands in for `train.steps` and `train.epochs` of None. Very little labelled ground gets fewer."""

    def __post_init__(self) -> None:
        require(self.width >= 0, f"plan.width is {self.width}. Give 0 or more.")
        require(self.crop_size >= 32, f"plan.crop_size is {self.crop_size}. Give 32 or more.")
        require(self.steps >= 20, f"plan.steps is {self.steps}. Give 20 or more.")

    def usual(self) -> dict[str, Any]:
        """Returns the values that open keys have until the data is measured."""
        steps = {"train.steps": self.steps, "train.labels_alone_share": 0.4, "eval.every": self.steps // 10}
        return {"data.crop_size": self.crop_size, "data.seek_change": 0.5, **steps}


QUICK = PlanSettings(width=30.0)


def plan(data: Fingerprint, settings: PlanSettings, zoom: float | None = None) -> dict[str, Any]:
    """Returns a value for each key of `PLANNED`. The others follow from `zoom`, if the user has chosen it."""
    zoom = zoom or _zoom(data, settings.width)
    crop = min(settings.crop_size, 32 * math.ceil(1.5 * data.side * zoom / 32))
    train, val = (pixels * (zoom / crop) ** 2 for pixels in (data.train_pixels, data.val_pixels))
    steps = settings.steps if train >= _ENOUGH_CROPS else settings.steps // 2
    # Validation takes about a tenth of the time at most.
    tenths = next((tenths for tenths in (1, 2) if 5 * val <= tenths * steps), 4)
    is_common = len(data.change) == 1 and sum(each.share for each in data.change.values()) > 0.25
    unit = Zoom.of(zoom).unit
    return {
        "data.zoom": zoom,
        "data.crop_size": crop,
        "data.seek_change": 0.0 if is_common else 0.5,
        "train.steps": steps,
        "train.labels_alone_share": 0.4 if data.has_unlabeled else 1.0,
        "eval.every": steps * tenths // 10,
        "eval.tile_size": unit * max(int(min(_SCORED_TILE / zoom, 4096) / unit), 1),
    }


def _zoom(data: Fingerprint, width: float) -> float:
    """Returns the zoom that the finest class needs, since too coarse a view costs more than too fine."""
    if not data.change:
        return 1.0
    wanted = max(width / each.width for each in data.change.values())
    if data.outlined < 0.5:  # What is drawn may be far narrower than what has changed.
        wanted = min(wanted, 1.5)
    # A few vast objects must not erase many small ones, nor shrink the images to nothing.
    smallest = min(each.object_side for each in data.change.values())
    wanted = max(wanted, min(max(_SMALLEST_OBJECT / smallest, _SMALLEST_IMAGE / data.side), 1))
    return min(_ZOOMS, key=lambda zoom: abs(math.log(zoom / wanted)))


def described(data: Fingerprint, keys: dict[str, Any]) -> str:
    """Says in one line what was measured, and what follows from it."""
    found = "; ".join(
        f"{name} is {each.width:.0f} px wide, in {each.objects:,} objects on {each.share:.1%} of the ground"
        for name, each in data.change.items()
    )
    chosen = ", ".join(f"{key}={value:g}" for key, value in keys.items())
    return f"{chosen or 'nothing is left open'}. In the labels, {found or 'change has no outline'}."
