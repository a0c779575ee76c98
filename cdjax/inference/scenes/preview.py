"""Draws a small picture of both dates and the change, while the scene streams by."""

from pathlib import Path

import cv2
import numpy as np

from cdjax.imagery.bands import Bands
from cdjax.imagery.labels.classes import Classes
from cdjax.imagery.pairs import Image, Valid, Window
from cdjax.imagery.pictures import CHANGE_COLOR, triptych
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.writers.rasters import Strip, class_colors, write_picture

_LONGEST_SIDE = 1024


class Preview:
    def __init__(self, grid: Grid, bands: Bands, classes: Classes) -> None:
        self._bands, self._factor = bands, min(_LONGEST_SIDE / max(grid.height, grid.width), 1)
        shape = [max(round(length * self._factor), 1) for length in (grid.height, grid.width)]
        self._dates, self._change = np.zeros((2, *shape, 3), np.uint8), np.zeros((*shape, 4), np.uint8)
        colors = class_colors(classes) or [CHANGE_COLOR]
        self._palette = np.zeros((256, 4), np.uint8)
        self._palette[1 : len(colors) + 1] = [(*color, 255) for color in colors]

    def add_dates(self, window: Window, dates: tuple[Image, Image], valid: Valid) -> None:
        for canvas, image in zip(self._dates, dates, strict=True):
            picture = self._bands.picture(image)
            self._paste(canvas, window, picture if valid is None else picture * valid[..., None])

    def add_mask(self, strip: Strip) -> None:
        self._paste(self._change, strip.window, self._palette.view(np.uint32)[strip.values].view(np.uint8))

    def save(self, path: Path) -> None:
        share = self._change[..., 3] / 255
        color = np.minimum(self._change[..., :3] / np.maximum(share, 1e-3)[..., None], 255)
        write_picture(path, triptych(self._dates[0], self._dates[1], share, color))

    def _paste(self, canvas: np.ndarray, window: Window, pixels: np.ndarray) -> None:
        rows, columns = (
            slice(round(part.start * self._factor), round(part.stop * self._factor)) for part in window.slices
        )
        part = canvas[rows, columns]
        if part.size:
            part[:] = cv2.resize(pixels, part.shape[1::-1], interpolation=cv2.INTER_AREA)
