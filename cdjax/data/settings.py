"""The config's `data` section."""

import dataclasses

from cdjax.errors import require


@dataclasses.dataclass(frozen=True)
class DataSettings:
    root: str = ""
    labeled_fraction: float = 1.0
    """The share of the training labels to use. The other pairs count as unlabelled."""
    crop_size: int = 256
    """In the pixels that the network sees, that is after `downscale`."""
    downscale: int | None = 1
    """The network sees images this many times smaller. None halves those of four crops or more a side."""
    min_scale: float = 0.5
    max_scale: float = 2.0
    quarter_turns: bool = False
    color_jitter: float = 0.0
    """How far the brightness, contrast and colour of each labelled image may move."""
    workers: int | None = None
    """Processes that prepare batches. 0 uses a thread instead; None takes one for every four cores."""

    def __post_init__(self) -> None:
        require(self.root, "data.root is empty. Name your data folder with --config.data.root=DIR.")
        require(
            0 < self.labeled_fraction <= 1,
            f"data.labeled_fraction is {self.labeled_fraction}. Give a share above 0 and up to 1, such as 0.1.",
        )
        require(self.crop_size >= 16, f"data.crop_size is {self.crop_size}. Give 16 or more.")
        require(self.downscale is None or self.downscale >= 1, "data.downscale must be 1 or more.")
        require(0 < self.min_scale <= self.max_scale, "data.min_scale must lie between 0 and data.max_scale.")
        require(0 <= self.color_jitter <= 1, f"data.color_jitter is {self.color_jitter}. Give 0 to 1.")
        require(self.workers is None or self.workers >= 0, f"data.workers is {self.workers}. Give 0 or more.")
