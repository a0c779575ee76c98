"""The weak view: rescale, pad, crop and flip, alike for both dates and the label."""

import dataclasses
from collections.abc import Callable

import cv2
import numpy as np

from cdjax.data.settings import DataSettings
from cdjax.imagery.pairs import CHANGED, IGNORED, UNCHANGED, Image, Pixels, is_marked

_RESIZE_GAIN = 6
"""For each pixel, `resize` is at least this many times as fast as a warp. But it cannot crop."""


def _by_four_bands(operation: Callable[[np.ndarray], np.ndarray], image: Image) -> Image:
    """OpenCV's warps take at most four bands, and drop the axis of a single one."""
    parts = [
        np.atleast_3d(operation(image[..., first : first + 4])) for first in range(0, image.shape[-1], 4)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def thin_out(array: np.ndarray, factor: int) -> np.ndarray:
    """A middle pixel of each of `shrink`'s blocks, for maps whose values cannot be averaged."""
    rows, columns = (
        np.minimum(np.arange(max(length // factor, 1)) * factor + factor // 2, length - 1)
        for length in array.shape
    )
    return array[np.ix_(rows, columns)]


def shrink(pixels: Pixels, factor: int) -> Pixels:
    """Block means of the images, as prediction takes them. A label goes by its block's known pixels."""
    if factor == 1:
        return pixels
    height, width = (max(length // factor, 1) for length in pixels.label.shape)

    def block_means(array: np.ndarray) -> np.ndarray:
        return cv2.resize(
            array[: height * factor, : width * factor], (width, height), interpolation=cv2.INTER_AREA
        )

    def share(where: np.ndarray) -> np.ndarray:
        return block_means(where.astype(np.float32))

    marked = is_marked(pixels.label)
    changed, unchanged = share(marked), share(pixels.label == UNCHANGED)
    label = np.where(changed + unchanged > 0, changed >= unchanged, np.uint8(IGNORED))
    if (last := pixels.label.max(where=marked, initial=0)) > CHANGED:
        commonest = np.argmax([share(pixels.label == number) for number in range(1, last + 1)], axis=0) + 1
        label = np.where(label == CHANGED, commonest.astype(np.uint8), label)
    return Pixels(
        _by_four_bands(block_means, pixels.before), _by_four_bands(block_means, pixels.after), label
    )


@dataclasses.dataclass(frozen=True)
class RandomCrop:
    size: int
    min_scale: float
    max_scale: float
    quarter_turns: bool
    fill: tuple[float, ...]
    """The colour beyond the bottom and right edges of an image that is smaller than the crop."""
    fill_label: int = UNCHANGED
    vertical_flips: bool = False
    max_rotation: float = 0.0
    max_shift: float = 0.0

    @classmethod
    def from_settings(cls, data: DataSettings, fill: tuple[float, ...]) -> "RandomCrop":
        return cls(
            size=data.crop_size,
            min_scale=data.min_scale,
            max_scale=data.max_scale,
            quarter_turns=data.quarter_turns,
            fill=fill,
            fill_label=IGNORED if data.ignore_padding else UNCHANGED,
            vertical_flips=data.vertical_flips,
            max_rotation=data.max_rotation,
            max_shift=data.max_shift,
        )

    def __call__(self, pixels: Pixels, random: np.random.Generator, holding: int | None = None) -> Pixels:
        return self.with_maps(pixels, [], random, holding)[0]

    def with_maps(
        self,
        pixels: Pixels,
        maps: list[tuple[np.ndarray, int]],
        random: np.random.Generator,
        holding: int | None = None,
    ) -> tuple[Pixels, list[np.ndarray]]:
        """The maps move as the label does, and each comes with the value that pads it.

        The crop holds a pixel of the class `holding`, if one is given.
        Of a large image, only the pixels that are kept are computed.
        """
        original = np.array(pixels.label.shape)
        scaled = np.maximum(np.round(original * random.uniform(self.min_scale, self.max_scale)), 1).astype(
            int
        )
        corner = random.integers(0, np.maximum(scaled - self.size, 0), endpoint=True)
        is_sparse = holding or pixels.label.max() == IGNORED
        if is_sparse and len(
            known := np.argwhere(pixels.label == holding if holding else pixels.label != IGNORED)
        ):
            # Labels may be sparse, so the crop moves as far as it must to hold one of them.
            target = ((random.choice(known) + 0.5) * scaled / original).astype(int)
            corner = np.clip(corner, target - self.size + 1, target)
        flip, turns = random.random() < 0.5, random.integers(4) if self.quarter_turns else 0
        if self.vertical_flips:  # Half a turn is both flips.
            turns = (turns + 2 * random.integers(2)) % 4

        step = original / scaled
        origin = (corner + 0.5) * step - 0.5
        to_source = np.array([[step[1], 0, origin[1]], [0, step[0], origin[0]]])
        height, width = np.minimum(scaled, self.size).tolist()
        border = cv2.BORDER_REPLICATE
        if self.max_rotation or self.max_shift:
            # The ground that comes into view from beyond the image is its mirror image, label and all.
            to_source, border = to_source @ self._wobble(height, width, random), cv2.BORDER_REFLECT

        def warp(array: np.ndarray, interpolation: int = cv2.INTER_CUBIC) -> np.ndarray:
            flags = interpolation | cv2.WARP_INVERSE_MAP
            return cv2.warpAffine(array, to_source, (width, height), flags=flags, borderMode=border)

        def rescale(image: np.ndarray) -> np.ndarray:
            if self.max_rotation or self.max_shift or scaled.prod() > _RESIZE_GAIN * height * width:
                return warp(image)
            whole = cv2.resize(image, scaled[::-1].tolist(), interpolation=cv2.INTER_CUBIC)
            return whole[corner[0] : corner[0] + height, corner[1] : corner[1] + width]

        def turn(array: np.ndarray) -> np.ndarray:
            array = cv2.rotate(array, int(turns) - 1) if turns else array
            return cv2.flip(array, 1) if flip else array

        def pad_and_turn(array: np.ndarray, fill: object) -> np.ndarray:
            shape = (self.size, self.size, *array.shape[2:])
            if array.shape != shape:
                canvas = np.repeat(np.full((1, *shape[1:]), fill, array.dtype), self.size, axis=0)
                canvas[:height, :width] = array
                array = canvas
            return turn(array) if array.ndim == 2 else _by_four_bands(turn, array)

        before, after = (pad_and_turn(_by_four_bands(rescale, date), self.fill) for date in pixels[:2])
        label, *moved = (
            pad_and_turn(warp(array, cv2.INTER_NEAREST), fill)
            for array, fill in [(pixels.label, self.fill_label), *maps]
        )
        return Pixels(before, after, label), moved

    def _wobble(self, height: int, width: int, random: np.random.Generator) -> np.ndarray:
        """A rotation about the crop's centre and a shift, as a 3x3 matrix."""
        angle, centre = (
            random.uniform(-self.max_rotation, self.max_rotation),
            ((width - 1) / 2, (height - 1) / 2),
        )
        matrix = np.vstack([cv2.getRotationMatrix2D(centre, angle, 1), [0, 0, 1]])
        matrix[:2, 2] += random.uniform(-self.max_shift, self.max_shift, 2) * self.size
        return matrix
