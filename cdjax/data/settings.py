"""Defines the config's `data` section."""

import dataclasses
from collections import Counter
from typing import Any, Self

from cdjax.data.discovery.layout import Layout
from cdjax.imagery.bands import parse_numbers
from cdjax.imagery.labels.classes import Classes, parse_classes
from cdjax.imagery.labels.masks import Encoding, infer_encoding, parse_values
from cdjax.imagery.options import LabelOptions, ReadKeys, ReadOptions
from cdjax.runtime import require, unknown

AS_PUBLISHED: dict[str, Any] = {"align": False, "keep_collars": True, "accept": "repeats"}
"""With these keys no pixel is moved or left out, as in the papers and in `evaluate`."""
OF_EARLIER_RUNS = AS_PUBLISHED | {"accept": "all,doubtful_label"}
"""A stored run that lacks these keys read its data like this."""


@dataclasses.dataclass(frozen=True)
class SourceSettings(ReadKeys):
    """Says where the data is, and how to read it. cdjax works out whatever is left empty."""

    root: str = ""
    """Names a folder, a manifest, prepared data, a public data set, or "synthetic:"."""
    unlabeled_root: str = ""
    """Adds the pairs of another folder, without their labels. Its val and test are left out."""
    before: str = ""
    """Finds the earlier date's files by a pattern, such as "*/spring/*.tif"."""
    after: str = ""
    """Finds the later date's files by a pattern."""
    label: str = ""
    """Finds the masks or polygons of change by a pattern. FILE:LAYER picks a layer."""
    unchanged: str = ""
    """Finds masks of unchanged ground by a pattern. Pixels in neither kind of mask are unlabelled."""
    inspected: str = ""
    """Finds the inspected areas by a pattern. Everything outside them is unlabelled."""
    bands: str = ""
    """Chooses the bands, counted from 1, as in "4,3,2". Empty means all but transparency."""
    standardize: bool = False
    """Gives each image a mean of 0 and a deviation of 1, over its bands together. The model remembers it."""
    change_values: str = ""
    """Lists the mask values or colours that mean change, as in "1,2" or "#ff0000"."""
    ignore_values: str = ""
    """Lists the mask values or colours that are neither learnt nor scored."""
    where: str = ""
    """Keeps the polygons with one of some values in a column, as in "class=new,demolished"."""
    mask_nodata: str = "ignored"
    """Says what a mask's nodata means: "ignored" or "unchanged"."""
    labels_on: str = "after"
    """Names the date on which the labels were drawn, "after" or "before". It matters with `align`."""
    classes: str = ""
    """Names the labels' values or colours, as in "intact:1,damaged:2+3". Empty means binary change."""
    unchanged_classes: str = ""
    """Lists the classes that are mapped and counted, but are no change."""
    class_field: str = ""
    """Names the column of the polygons that holds their class."""
    aoi: str = ""
    """Names a file of polygons, outside which nothing is read, trained on or suggested."""

    def __post_init__(self) -> None:
        require(self.root, "data.root is empty. Name your data folder with --config.data.root=DIR.")
        self.read_options()
        self.label_options()
        require(self.classes or not self.class_field, "data.class_field needs data.classes. Name those too.")
        cause = "data.classes and data.change_values both say what the labels mean."
        require(not (self.classes and self.change_values), f"{cause} Give one of them.")

    def read_options(self) -> ReadOptions:
        return ReadOptions(**ReadOptions.among(vars(self) | {"bands": self.band_numbers(), "aoi": None}))

    def label_options(self) -> LabelOptions:
        classes = self.named_classes()
        return LabelOptions(self.where, self.mask_nodata, self.labels_on, classes, self.class_field)

    def band_numbers(self) -> tuple[int, ...]:
        return parse_numbers("data.bands", self.bands)

    def named_values(self) -> tuple[list[str], list[str]]:
        """Returns the mask values that mean change, and those that are ignored."""
        change = parse_values("data.change_values", self.change_values)
        return change, parse_values("data.ignore_values", self.ignore_values)

    def named_classes(self) -> Classes:
        return parse_classes(self.classes, self.unchanged_classes, tuple(self.named_values()[1]))

    def encoding(self, histogram: Counter[str]) -> Encoding:
        return infer_encoding(histogram, *self.named_values(), self.named_classes())

    def for_source(self, layout: Layout) -> Self:
        """Returns the settings that hold for a layout. Prepared labels are decoded already."""
        if not layout.is_prepared:
            return self
        require(not self.aoi, f"{layout.root} is prepared data. Give data.aoi to `cdjax prepare` instead.")
        cause = f"{layout.root} was prepared with other classes."
        remedy = "Prepare it again with this data.classes."
        require(self.named_classes().names in ([], layout.classes.names), f"{cause} {remedy}")
        keys = layout.classes.keys() | ({"unchanged_classes": self.unchanged_classes} if self.classes else {})
        return dataclasses.replace(self, change_values="", **keys)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class DataSettings(SourceSettings):
    """Says also how the data is split, cropped and augmented for training."""

    tile_size: int | None = None
    """Larger pairs are cut into tiles that count as pairs. None cuts only those over 1024 px."""
    labeled_fraction: float = 1.0
    """Keeps this share of the training labels. The other pairs count as unlabelled."""
    split_seed: int | None = None
    """Draws val and test where the folder has none. None means the run's `seed`."""
    train_on_val: bool = False
    """Learns from val's pairs too. Nothing is then chosen: the last step is kept, at `eval.threshold`."""
    priors: str = ""
    """Names the folder that `cdjax priors` made, for the methods that use one."""
    crop_size: int = 256
    """Sets the side of a training crop, in the pixels that the network sees after `zoom`. None plans it."""
    crop_stride: int | None = None
    """Cuts the labelled pairs into fixed crops this far apart, which an epoch counts. None draws crops."""
    zoom: float | None = None
    """The network sees images this many times larger, as in 0.5 or 3. None leaves it to `downscale`."""
    downscale: int | None = 1
    """The network sees images this many times smaller. None plans `zoom`, or halves large photographs."""
    min_scale: float = 0.5
    """A pair is rescaled by at least this factor before it is cropped."""
    max_scale: float = 2.0
    """A pair is rescaled by at most this factor before it is cropped."""
    resampling: str = "cubic"
    """Rescales by OpenCV's "cubic", or without aliasing by Pillow's slower "bicubic" or "bilinear"."""
    quarter_turns: bool = False
    """Turns crops by random multiples of 90 degrees."""
    vertical_flips: bool = False
    """Also flips crops upside down. They are always flipped left to right."""
    max_rotation: float = 0.0
    """Rotates crops by up to this many degrees. Mirrored ground fills the corners."""
    max_shift: float = 0.0
    """Shifts crops by up to this share of their side."""
    ignore_padding: bool = False
    """Leaves a small image's padding out of the loss. The papers' code labels it unchanged."""
    black_padding: bool = False
    """Pads a small image with black, instead of the mean colour."""
    cutout_size: int = 16
    """Sets the side of the grey square in FPA's strong view."""
    color_jitter: float = 0.0
    """Varies the brightness, contrast and colour of each labelled image by up to this share."""
    blur_chance: float = 0.0
    """Blurs a labelled image with this probability, and a sigma of up to 1 px."""
    blur_dates_alike: bool = False
    """Blurs both dates or neither, by one sigma."""
    band_jitter: float = 0.0
    """Varies the brightness of each band of a labelled image on its own, by up to this share."""
    seek_change: float = 0.0
    """Draws this share of labelled crops for their change, or around a random class. None plans it."""
    workers: int | None = None
    """This many processes prepare batches. 0 uses a thread instead; None takes one for every four cores."""

    def __post_init__(self) -> None:
        super().__post_init__()
        side, share = self.tile_size, self.labeled_fraction
        require(side is None or 16 <= side <= 4096, "data.tile_size must be 16 to 4096, or None.")
        remedy = "Give a share above 0 and up to 1, such as 0.1."
        require(0 < share <= 1, f"data.labeled_fraction is {share}. {remedy}")
        require(self.crop_size >= 16, f"data.crop_size is {self.crop_size}. Give 16 or more.")
        for key in ("crop_stride", "cutout_size", "downscale"):
            require(getattr(self, key) is None or getattr(self, key) >= 1, f"data.{key} must be 1 or more.")
        if self.resampling not in (kinds := ("cubic", "bicubic", "bilinear")):
            raise unknown("data.resampling", self.resampling, kinds)
        require(self.zoom is None or 1 / 64 <= self.zoom <= 8, f"data.zoom is {self.zoom}. Give 0.02 to 8.")
        remedy = "Give data.zoom alone, which is below 1 for smaller images."
        require(not self.zoom or self.downscale in (None, 1), f"data.downscale is set too. {remedy}")
        require(0 < self.min_scale <= self.max_scale, "data.min_scale must lie between 0 and data.max_scale.")
        shares = ("color_jitter", "band_jitter", "blur_chance", "seek_change", "max_shift")
        for key, most in {**dict.fromkeys(shares, 1), "max_rotation": 180}.items():
            require(0 <= getattr(self, key) <= most, f"data.{key} is {getattr(self, key)}. Give 0 to {most}.")
        require(self.workers is None or self.workers >= 0, f"data.workers is {self.workers}. Give 0 or more.")
        require(0 <= (self.split_seed or 0) < 2**31, f"data.split_seed is {self.split_seed}. Give 0 or more.")

    def seed_of_splits(self, seed: int) -> int:
        return seed if self.split_seed is None else self.split_seed
