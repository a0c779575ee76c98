"""Finds a collar: untagged fill of one value, which reaches into an image from its border."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Iterator

import cv2
import numpy as np

from cdjax.imagery.nodata import is_fill
from cdjax.imagery.pairs import Image, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import Derived, ImageFile
from cdjax.imagery.readers.remapping import remap

_NAMES: dict[float, str] = {0: "black collar", 255: "white collar"}
_BLOCK, _LINE, _SMALL_IMAGE = 512, 32, 2**21
_LONGER_THAN_A_ROOF = 512
"""A flat area that runs this many pixels along the border is no roof."""
_FEW_LEVELS = 6
"""Ground that is clipped to one value is surrounded by pixels within this many levels of it."""
_NOISE, _RINGING, _RIM, _MARGIN = 2, 48, 16, 2
"""Lossy compression moves a collar's values by a few levels, and by many within 16 px of the ground."""


@dataclasses.dataclass
class Collar:
    """A collar is a mask of one file's fill. Only the blocks that it touches are kept, compressed."""

    grid: Grid
    value: float
    blocks: dict[Window, bytes] = dataclasses.field(default_factory=dict, repr=False)
    is_everything: bool = False

    def __str__(self) -> str:
        return _NAMES.get(self.value, f"collar of the value {self.value:g}")

    def add(self, block: Window, mask: np.ndarray) -> None:
        self.blocks[block] = zlib.compress(np.packbits(mask).tobytes(), 1)

    def mask(self, window: Window, beyond: bool = False) -> np.ndarray:
        """Returns where the collar is in that window. Pixels outside the image count as `beyond`."""
        mask = np.full(window[2:], beyond)
        for block in _blocks(self.grid.whole, window):
            shared = block.intersection(window)
            part = mask[shared.relative_to(window).slices]
            part[:] = False
            if block in self.blocks:
                bits = np.unpackbits(np.frombuffer(zlib.decompress(self.blocks[block]), np.uint8))
                whole = bits[: block.height * block.width].reshape(block[2:])
                part[:] = whole[shared.relative_to(block).slices]
        return mask


class WithoutCollar(Derived):
    """Reads an image with its collar as nodata. The image may be warped from the collar's grid."""

    def __init__(self, image: ImageFile, collar: Collar, is_warped: bool) -> None:
        super().__init__(image)
        self._collar, self._is_warped, self._margin = collar, is_warped, 0
        self._locate = functools.partial(image.grid.located_in, collar.grid)
        if is_warped:  # Warping blends the collar into the pixels beside it.
            self._margin = int(math.dist(*self._locate(np.array([[0.0, 0], [1, 0]]))) - 0.01)

    def read(self, window: Window) -> tuple[Image, Valid]:
        pixels, valid = self._source.read(window)
        if self._is_warped:
            _, is_ground = remap(self._ground, self._collar.grid, self._locate, window, cv2.INTER_LINEAR)
        else:
            _, is_ground = self._ground(window)
        return pixels, both_valid(valid, is_ground)

    def _ground(self, window: Window) -> tuple[Image, Valid]:
        """Reads a blank image on the collar's grid, which has data only clear of the collar."""
        outer = window.grown(self._margin)
        mask = _dilated(self._collar.mask(outer), self._margin)[window.relative_to(outer).slices]
        return np.zeros((*window[2:], 1), np.uint8), ~mask if mask.any() else None


def find_collar(image: ImageFile, declared: float | None = None) -> Collar | None:
    """Returns the image's collar, unless that is nodata already. Without one, only samples are read.

    Shadows, water and roofs may be clipped to one value too. Unlike them, a collar runs far along the
    border, and the pixels next to it are ordinary ground.
    """
    for value in _candidates(image):
        if (value == declared and not image.is_lossy) or is_fill(np.array([value])) is not None:
            continue
        core = _flood(image, value)
        if _lines_the_border(core) and (collar := _with_rim(image, core)):
            return collar
    return None


def _candidates(image: ImageFile) -> list[float]:
    """Returns the values that fill a stretch of the border in all bands, and are not yet nodata."""
    whole, count = image.grid.whole, image.metadata.count
    is_small = whole.height * whole.width * count <= 3 * _SMALL_IMAGE
    if is_small:
        image.read(whole)  # A PNG or JPEG is then decoded only once, and in parallel with other threads'.
    values = set()
    for edge in _edges(whole):
        # Each sample of a large image costs a block of each band.
        for line in [edge] if is_small else edge.spread(_LINE, 3 if count < 5 else 2):
            pixels, valid = image.read(line)
            pixels = pixels[..., :count].reshape(-1, count)
            first = pixels[:, 0]
            is_flat = (pixels == first[:, None]).all(-1)
            if valid is not None and not image.is_lossy:
                is_flat &= valid.ravel()
            size = min(_LINE, len(first)) // 2
            if size and is_flat.sum() >= size:
                alike = is_flat[1:] & (first[1:] == first[:-1])
                values |= set(first[1:][np.convolve(alike, np.ones(size), "same") == size].tolist())
    return sorted(values - set(range(1, 255)) if image.is_lossy else values)[:4]


def _flood(image: ImageFile, value: float) -> Collar:
    """Flood-fills that value from the border. It reads only the blocks that the fill reaches."""
    whole, collar = image.grid.whole, Collar(image.grid, value)
    waiting = {block for edge in _edges(whole) for block in _blocks(whole, edge)}
    while waiting:
        block = min(waiting)
        waiting.remove(block)
        reached = collar.mask(block.grown(1), beyond=True)
        is_flat = _distance(image, block, value)[0] <= (_NOISE if image.is_lossy else 0)
        _, labels = cv2.connectedComponents(is_flat.view(np.uint8), connectivity=4)
        mask = np.isin(labels, np.extract(is_flat & _dilated(reached, 1)[1:-1, 1:-1], labels))
        if (new := mask & ~reached[1:-1, 1:-1]).any():
            collar.add(block, mask)
            for edge, its in zip(_edges(block.grown(1)), _edges(Window(0, 0, *block[2:])), strict=True):
                if new[its.slices].any():
                    waiting.update(_blocks(whole, edge))
    return collar


def _lines_the_border(collar: Collar) -> bool:
    """Tells whether a flat area runs far along the border. Black needs less, as few roofs are black."""
    top, right, bottom, left = (collar.mask(edge).ravel() for edge in _edges(collar.grid.whole))
    border = np.concatenate([top, right, bottom[::-1], left[::-1]])
    corners = np.cumsum([0, len(top), len(right), len(bottom)])
    runs = np.cumsum(~border) % max((~border).sum(), 1)  # The last run goes on into the first.
    lengths = np.bincount(runs, border) / min(collar.grid[:2])
    at_a_corner = lengths[runs[corners[border[corners]]]].max(initial=0)
    if lengths.max() * min(collar.grid[:2]) >= _LONGER_THAN_A_ROOF:
        return True
    return bool(at_a_corner >= 0.1 or lengths.max() >= 0.5) if collar.value == 0 else bool(at_a_corner > 0.5)


def _with_rim(image: ImageFile, core: Collar) -> Collar | None:
    """Returns the collar with the rim that compression smeared, or None if it fades into the ground."""
    whole, collar = image.grid.whole, Collar(image.grid, core.value, is_everything=True)
    reach = _RIM + _MARGIN + 1 if image.is_lossy else 1
    least = _RINGING / 2 if image.is_lossy else 0 if image.metadata.dtype == "float32" else _FEW_LEVELS
    ring_pixels, faded_pixels, has_texture = 0, 0, False
    for block in sorted({near for each in core.blocks for near in _blocks(whole, each.grown(reach))}):
        outer = block.grown(reach).intersection(whole)
        mask = core.mask(outer)
        if mask.any() and not mask.all():
            distance, valid = _distance(image, outer, core.value)
            if image.is_lossy:
                mask = _dilated(_dilated(mask, _RIM) & (distance <= _RINGING), _MARGIN)
            is_ground = ~mask if valid is None else ~mask & valid
            if (ground := distance[is_ground]).size:
                ring = distance[is_ground & _dilated(mask, 1)]
                limit = max(np.median(ground[:: ground.size // 999 + 1]) / 10, least)
                ring_pixels, faded_pixels = ring_pixels + ring.size, faded_pixels + (ring <= limit).sum()
                has_texture = has_texture or len(np.unique(ground[:: ground.size // 9999 + 1])) > 4
        collar.is_everything &= bool(mask.all())
        if mask.any():
            collar.add(block, mask[block.relative_to(outer).slices])
    return collar if collar.is_everything or (has_texture and faded_pixels < ring_pixels / 2) else None


def _distance(image: ImageFile, window: Window, value: float) -> tuple[np.ndarray, Valid]:
    """Returns how far each pixel's farthest band lies from that value, and where there is data."""
    pixels, valid = image.read(window)
    distance = np.zeros(window[2:], np.float32)
    for band in range(image.metadata.count):
        np.maximum(distance, np.abs(pixels[..., band] - np.float32(value)), out=distance)
    return distance, valid


def _dilated(mask: np.ndarray, radius: int) -> np.ndarray:
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * radius + 1,) * 2, np.uint8)).view(bool)


def _edges(window: Window) -> list[Window]:
    """Returns the window's outermost rows and columns, clockwise from the top."""
    top, left, height, width = window
    row, column = Window(top, left, 1, width), Window(top, left, height, 1)
    return [row, column._replace(left=left + width - 1), row._replace(top=top + height - 1), column]


def _blocks(whole: Window, window: Window) -> Iterator[Window]:
    """Yields the image's blocks that the window touches."""
    if window.overlaps(whole):
        rows, columns = window.intersection(whole).slices
        for top in range(rows.start - rows.start % _BLOCK, rows.stop, _BLOCK):
            for left in range(columns.start - columns.start % _BLOCK, columns.stop, _BLOCK):
                yield Window(top, left, _BLOCK, _BLOCK).intersection(whole)
