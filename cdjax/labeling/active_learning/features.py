"""Describes a tile on a fine grid of cells: by its bands, their differences and pretrained backbones."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from cdjax.imagery import Bands, Raw
from cdjax.inference.tiles.blending import Tiling
from cdjax.labeling import differencing
from cdjax.labeling.embedding import Comparer, Embedding, Pictures, resized
from cdjax.models.weights import hub, pretrained
from cdjax.runtime import UserError, devices, progress, require, warning

Block = Float[np.ndarray, "h w features"]
"""A block holds some features of a whole tile, on a grid of its own. The last is a distance of the dates."""

_CELLS, _CELLS_IN_A_WIDTH, _LARGEST_CELL = 72, 8, 16
_USUAL_METRES, _USUAL_CELL, _LARGEST_CHIP = 16, 4, 767
"""Without a pixel size, a photograph has the usual cells, unless it is a chip: that is one tile."""
_SEEN = (576, 280)
"""EfficientNet-Lite0 and DINOv2 see a tile at these sizes. DINOv2 costs too much to see it larger."""
_COMPONENTS, _TILES_FOR_COMPONENTS, _BLUR = 32, 16, 1.5
_SPREAD, _SPREAD_OF_DIFFERENCE = 0.2, 0.1
_LEAST_DISTANCE, _SLOPE = 0.3, 1.5
"""The first map marks nothing below this distance. Its logit grows by the slope with each deviation."""
_installed, _dinov2 = functools.cache(Embedding.installed), functools.cache(Embedding.dinov2)
_TILE_WIDE = 0.25
"""This share of a tile's median angle is put down to light and season."""


class Scale(NamedTuple):
    cell: int
    """The side of a cell, in pixels."""

    @classmethod
    def of(cls, bands: Bands, side: int, size: float | None) -> "Scale":
        """Suits what is `size` wide, or else a building. `side` is the longer one of a usual scene."""
        require(size is None or 0 < size < math.inf, f"--size is {size}. Give a width above 0.")
        if (metres := bands.metadata and bands.metadata.pixel_size) or size:
            cell = round((size or _USUAL_METRES) / (metres or 1) / _CELLS_IN_A_WIDTH)
        elif bands.is_photograph:
            cell = math.ceil(side / _CELLS) if side <= _LARGEST_CHIP else _USUAL_CELL
        else:
            cell = 1
        return cls(min(max(cell, 1), _LARGEST_CELL))

    @property
    def tile(self) -> int:
        """Returns a tile's side. It stops shrinking where the backbones see pixels enlarged fourfold."""
        return _CELLS * max(self.cell, 2)

    def tiling(self, height: int, width: int) -> Tiling:
        return Tiling(height, width, self.tile, self.tile // 9)

    def number(self, rows: Any, columns: Any) -> Any:
        """Returns the numbers of the cells that hold those pixels of a scene."""
        return rows // self.cell * 2**31 + columns // self.cell

    def spaced(self, count: int) -> np.ndarray:
        """Returns the middle pixels of up to `count` cells that are evenly spaced along a tile's side."""
        cells = np.unique((np.arange(count) + 0.5) * self.tile / count // self.cell).astype(int)
        return cells * self.cell + (self.cell - 1) // 2


class Description(NamedTuple):
    """Its blocks and `valid` each cover a square tile of `side` pixels."""

    blocks: list[Block]
    valid: Bool[np.ndarray, "h w"]
    side: int

    def at(self, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray | None = None) -> Block:
        """Interpolates the features at those pixels or, far more cheaply, their product with `weights`."""

        def linear(pixels: np.ndarray, count: int) -> np.ndarray:
            places = ((pixels + 0.5) * count / self.side - 0.5).clip(0, count - 1)
            return np.maximum(1 - abs(places[:, None] - np.arange(count)), 0, dtype=np.float32)

        def sampled(block: Block) -> Block:
            return linear(columns, len(block)) @ np.tensordot(linear(rows, len(block)), block, 1)

        if weights is None:
            return np.dstack(list(map(sampled, self.blocks)))
        parts = np.split(weights, np.cumsum([block.shape[-1] for block in self.blocks]))
        return np.sum([sampled(block @ part) for block, part in zip(self.blocks, parts, strict=False)], 0)

    def has_data(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.valid[np.ix_(*(each * len(self.valid) // self.side for each in (rows, columns)))]


class Describer:
    """Describes any tile, by the components, differences and units that suit a sample of tiles.

    In those units, the probe's weights have a prior deviation of 1. `start` is their prior mean.
    """

    def __init__(self, sample: Sequence[Raw], bands: Bands, scale: Scale) -> None:
        self.scale, self._bands = scale, bands
        spectra, first = differencing.spectra_of(sample), sample[:_TILES_FOR_COMPONENTS]
        self._cva, self._irmad = differencing.cva(spectra), differencing.irmad(spectra)
        self._comparers = [
            (Comparer(embedding, [self._pictures(raw, side) for raw in first], _COMPONENTS, _CELLS), side)
            for embedding, side in zip(_backbones(), _SEEN, strict=False)
        ]
        described = map(self._unscaled, progress.track(sample, "Looking", len(sample)))
        some = [scale.spaced(_CELLS // 2)] * 2
        cells = np.concatenate([it.at(*some)[(has := it.has_data(*some)) | ~has.any()] for it in described])
        of_backbone = [_SPREAD_OF_DIFFERENCE] * _COMPONENTS + [_SPREAD] * (2 * _COMPONENTS + 1)
        spreads = [[_SPREAD] * (6 * len(bands) + 4), *[of_backbone] * len(self._comparers)]
        ends, mean = np.cumsum(list(map(len, spreads))), cells.mean(0)
        factor = np.concatenate(spreads, dtype=np.float32) / np.maximum(cells.std(0), 0.01)
        self._units = np.split(np.stack([mean, factor]), ends[:-1], 1)

        # In a fine photograph the bands mostly show shadows. Elsewhere they count twice as much as the rest.
        of_bands, outlying = (0, 1.75) if bands.is_photograph and scale.cell > 1 else (2, 2)
        weights, count = np.zeros(len(mean)), len(self._comparers)
        weights[ends - 1] = of_bands * count, *[1] * count
        distances = (cells - mean) * factor @ weights
        least, median = (_LEAST_DISTANCE - mean) * factor @ weights, np.median(distances)
        cut = max(median + outlying * abs(distances - median).mean(), least)
        self.start = np.append(-cut, weights) * _SLOPE / max(distances.std(), _SPREAD)

    def __call__(self, raw: Raw) -> Description:
        """Describes a tile of the chosen bands. The first feature is a constant 1."""
        blocks, valid, side = self._unscaled(raw)
        blocks = [(block - mean) * factor for block, (mean, factor) in zip(blocks, self._units, strict=True)]
        return Description([np.ones((1, 1, 1), np.float32), *blocks], valid, side)

    def _unscaled(self, raw: Raw) -> Description:
        compared = [compare(self._pictures(raw, side)) for compare, side in self._comparers]
        valid = np.zeros((self.scale.tile,) * 2, bool)
        valid[: len(raw.before), : raw.before.shape[1]] = True if raw.valid is None else raw.valid
        return Description([self._of_bands(raw), *map(_of_backbone, compared)], valid, self.scale.tile)

    def _whole(self, image: np.ndarray) -> np.ndarray:
        """Fills a short tile up with its mirror image, so that all tiles share one compiled program."""
        height, width = np.subtract(self.scale.tile, image.shape[:2])
        return np.pad(image, [(0, height), (0, width), (0, 0)], "symmetric")

    def _pictures(self, raw: Raw, side: int) -> Pictures:
        return np.stack([resized(self._whole(self._bands.picture(date)), side, side) for date in raw[:2]])

    def _of_bands(self, raw: Raw) -> Block:
        cells = self.scale.tile // self.scale.cell
        spectra = resized(self._whole(np.dstack(raw[:2])).astype(np.float32), cells, cells)
        standard = (spectra - self._cva.mean) * abs(self._cva.axes).sum(1)
        lengths = self._cva.length(spectra), np.log1p(self._irmad.length(spectra))
        sharp = np.dstack([standard, abs(self._cva(spectra)), *lengths]).astype(np.float32)
        return np.dstack([sharp, *(cv2.GaussianBlur(plane, (0, 0), _BLUR) for plane in cv2.split(sharp))])


def _of_backbone(compared: np.ndarray) -> Block:
    before, after, angle = np.split(compared.astype(np.float32), [_COMPONENTS, -1], -1)
    return np.dstack([abs(after - before), before, after, angle - _TILE_WIDE * np.median(angle)])


def _backbones() -> list[Embedding]:
    devices.enable_compile_cache()
    try:
        hub.get(str(pretrained.SOURCES["dinov2_small"].on_hub))
    except UserError as error:
        progress.say(warning("no_dinov2", "Without DINOv2, the map is less accurate.", str(error)))
        return [_installed()]
    return [_installed(), _dinov2()]
