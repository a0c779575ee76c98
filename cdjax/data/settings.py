"""The config's `data` section."""

import dataclasses
from collections import Counter
from typing import Any, Self

from cdjax.data.discovery.layout import Layout
from cdjax.imagery.bands import parse_numbers
from cdjax.imagery.classes import Classes, parse_classes
from cdjax.imagery.dates import ReadOptions
from cdjax.imagery.labels import LabelOptions
from cdjax.imagery.masks import Encoding, infer_encoding, parse_values
from cdjax.runtime.errors import require

AS_PUBLISHED: dict[str, Any] = {"align": False, "keep_collars": True, "accept": "repeats"}
"""The keys with which no pixel is moved or left out, as in the papers and in `evaluate`."""
OF_EARLIER_RUNS = AS_PUBLISHED | {"accept": "all"}
"""What a stored run did that lacks these keys."""


@dataclasses.dataclass(frozen=True)
class SourceSettings:
    """Where the data is, and how to read it. An empty key means: find out."""

    root: str = ""
    """A folder, a manifest, prepared data, the name of a public data set, or "synthetic:"."""
    unlabeled_root: str = ""
    """Further unlabelled pairs, even of another data set. Its val and test are left out."""
    before: str = ""
    """A pattern for the earlier date's files, as in "*/spring/*.tif"."""
    after: str = ""
    """A pattern for the later date's files."""
    label: str = ""
    """A pattern for the masks or polygons of change. FILE:LAYER picks a layer."""
    unchanged: str = ""
    """A pattern for masks of what is known to be unchanged. Pixels in neither mask are unlabelled."""
    inspected: str = ""
    """A pattern for the areas that were inspected. Everything outside them is unlabelled."""
    bands: str = ""
    """The bands to use, counted from 1, as in "4,3,2". Empty means all but transparency."""
    change_values: str = ""
    """The mask values or colours that mean change, as in "1,2" or "#ff0000"."""
    ignore_values: str = ""
    """The mask values or colours that are neither learnt nor scored."""
    where: str = ""
    """Keeps the polygons with one of some values in a column, as in "class=new,demolished"."""
    mask_nodata: str = "ignored"
    """What a mask's nodata means: "ignored" or "unchanged"."""
    nodata: float | None = None
    """A value that marks pixels without data, where the files have no tag for it."""
    keep_clouds: bool = False
    """Also uses what a product marks as cloud or its shadow."""
    before_scale: float | None = None
    """Multiplies the earlier date's values. Both dates' scale tags are then ignored."""
    after_scale: float | None = None
    """Multiplies the later date's values. Both dates' scale tags are then ignored."""
    align: bool | None = None
    """Moves the later date onto the earlier. None removes only a clear shift, and true any that is found."""
    labels_on: str = "after"
    """The date on which the labels were drawn, "after" or "before". It matters with `align`."""
    before_offset: float = 0.0
    """Is added to the earlier date's values, before any scale."""
    after_offset: float = 0.0
    """Is added to the later date's values, before any scale."""
    classes: str = ""
    """Names the labels' values or colours, as in "intact:1,damaged:2+3". Empty means binary change."""
    unchanged_classes: str = ""
    """Those of the classes that are mapped and counted, but are no change."""
    class_field: str = ""
    """The column of the polygons that holds their class."""
    aoi: str = ""
    """A file of polygons. Outside them nothing is read, trained on or suggested."""
    keep_collars: bool = False
    """Takes an untagged collar of one value for ground, and not for nodata."""
    accept: str = ""
    """Goes on despite the doubts that a refusal names, as in "levels_differ,swapped_dates", or "all"."""

    def __post_init__(self) -> None:
        require(self.root, "data.root is empty. Name your data folder with --config.data.root=DIR.")
        self.read_options()
        self.label_options()
        require(self.classes or not self.class_field, "data.class_field needs data.classes. Name those too.")
        require(
            not (self.classes and self.change_values),
            "data.classes and data.change_values both say what the labels mean. Give one of them.",
        )

    def read_options(self) -> ReadOptions:
        return ReadOptions(**ReadOptions.among(vars(self) | {"bands": self.band_numbers(), "aoi": None}))

    def label_options(self) -> LabelOptions:
        return LabelOptions(
            self.where, self.mask_nodata, self.labels_on, self.named_classes(), self.class_field
        )

    def band_numbers(self) -> tuple[int, ...]:
        return parse_numbers("data.bands", self.bands)

    def named_values(self) -> tuple[list[str], list[str]]:
        """The mask values that mean change, and those that are ignored."""
        change, ignore = (
            parse_values(f"data.{key}", getattr(self, key)) for key in ("change_values", "ignore_values")
        )
        return change, ignore

    def named_classes(self) -> Classes:
        return parse_classes(self.classes, self.unchanged_classes, tuple(self.named_values()[1]))

    def encoding(self, histogram: Counter[str]) -> Encoding:
        return infer_encoding(histogram, *self.named_values(), self.named_classes())

    def for_source(self, layout: Layout) -> Self:
        """Prepared labels are already decoded, whatever their files held."""
        if not layout.is_prepared:
            return self
        require(not self.aoi, f"{layout.root} is prepared data. Give data.aoi to `cdjax prepare` instead.")
        require(
            self.named_classes().names in ([], layout.classes.names),
            f"{layout.root} was prepared with other classes. Prepare it again with this data.classes.",
        )
        keys = layout.classes.keys() | ({"unchanged_classes": self.unchanged_classes} if self.classes else {})
        return dataclasses.replace(self, change_values="", **keys)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class DataSettings(SourceSettings):
    tile_size: int | None = None
    """Larger pairs are cut into tiles that count as pairs. None cuts only those over 1024 px."""
    labeled_fraction: float = 1.0
    """The share of the training labels to use. The other pairs count as unlabelled."""
    split_seed: int | None = None
    """Draws val and test where the folder has none. None means the run's `seed`."""
    priors: str = ""
    """The folder that `cdjax priors` made, for the methods that use one."""
    crop_size: int = 256
    """The side of a training crop, in the pixels that the network sees after `downscale`."""
    downscale: int | None = 1
    """The network sees images this many times smaller. None halves photographs of four crops a side."""
    min_scale: float = 0.5
    """The smallest factor by which a pair is rescaled before it is cropped."""
    max_scale: float = 2.0
    """The largest factor by which a pair is rescaled before it is cropped."""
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
    color_jitter: float = 0.0
    """How far the brightness, contrast and colour of each labelled image may move."""
    blur_chance: float = 0.0
    """The chance that a labelled image is blurred, with a sigma of up to 1 px."""
    band_jitter: float = 0.0
    """How far the brightness of each band of a labelled image may move on its own."""
    seek_change: float = 0.0
    """The share of labelled crops that are drawn again until 1% has changed or, with classes, around one."""
    workers: int | None = None
    """Processes that prepare batches. 0 uses a thread instead; None takes one for every four cores."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.tile_size is None or 16 <= self.tile_size <= 4096,
            "data.tile_size must be 16 to 4096, or None.",
        )
        require(
            0 < self.labeled_fraction <= 1,
            f"data.labeled_fraction is {self.labeled_fraction}. Give a share above 0 and up to 1, "
            "such as 0.1.",
        )
        require(self.crop_size >= 16, f"data.crop_size is {self.crop_size}. Give 16 or more.")
        require(self.downscale is None or self.downscale >= 1, "data.downscale must be 1 or more.")
        require(0 < self.min_scale <= self.max_scale, "data.min_scale must lie between 0 and data.max_scale.")
        shares = ("color_jitter", "band_jitter", "blur_chance", "seek_change", "max_shift")
        for key, most in {**dict.fromkeys(shares, 1), "max_rotation": 180}.items():
            require(0 <= getattr(self, key) <= most, f"data.{key} is {getattr(self, key)}. Give 0 to {most}.")
        require(self.workers is None or self.workers >= 0, f"data.workers is {self.workers}. Give 0 or more.")
        require(0 <= (self.split_seed or 0) < 2**31, f"data.split_seed is {self.split_seed}. Give 0 or more.")

    def seed_of_splits(self, seed: int) -> int:
        return seed if self.split_seed is None else self.split_seed
