"""The weak view: rescale, pad, crop and flip, alike for both dates and the label."""

import dataclasses

import cv2
import numpy as np

from cdjax.data.pairs import UNCHANGED, Pixels


def shrink(pixels: Pixels, factor: int) -> Pixels:
    """Block means of the images, as prediction takes them. A label goes by its block's majority."""
    if factor == 1:
        return pixels
    height, width = (max(length // factor, 1) for length in pixels.label.shape)
    whole_blocks = (array[: height * factor, : width * factor] for array in pixels)
    return Pixels(
        *(cv2.resize(array, (width, height), interpolation=cv2.INTER_AREA) for array in whole_blocks)
    )


@dataclasses.dataclass(frozen=True)
class RandomCrop:
    size: int
    min_scale: float
    max_scale: float
    quarter_turns: bool
    fill: tuple[float, ...]
    """The colour beyond the bottom and right edges of an image that is smaller than the crop."""

    def __call__(self, pixels: Pixels, random: np.random.Generator) -> Pixels:
        """One warp for rescaling and cropping, so that only the pixels that are kept are computed."""
        original = np.array(pixels.label.shape)
        scaled = np.maximum(np.round(original * random.uniform(self.min_scale, self.max_scale)), 1).astype(
            int
        )
        corner = random.integers(0, np.maximum(scaled - self.size, 0), endpoint=True)
        flip, turns = random.random() < 0.5, random.integers(4) if self.quarter_turns else 0

        step = original / scaled
        origin = (corner + 0.5) * step - 0.5
        to_source = np.array([[step[1], 0, origin[1]], [0, step[0], origin[0]]])
        height, width = np.minimum(scaled, self.size).tolist()

        def crop(array: np.ndarray, interpolation: int, fill: object) -> np.ndarray:
            flags = interpolation | cv2.WARP_INVERSE_MAP
            result = cv2.warpAffine(
                array, to_source, (width, height), flags=flags, borderMode=cv2.BORDER_REPLICATE
            )
            if min(height, width) < self.size:
                canvas = np.full((self.size, self.size, *array.shape[2:]), fill, array.dtype)
                canvas[:height, :width] = result
                result = canvas
            if turns:
                result = cv2.rotate(result, int(turns) - 1)
            return cv2.flip(result, 1) if flip else result

        return Pixels(
            crop(pixels.before, cv2.INTER_CUBIC, self.fill),
            crop(pixels.after, cv2.INTER_CUBIC, self.fill),
            crop(pixels.label, cv2.INTER_NEAREST, UNCHANGED),
        )
