"""Two dates of one place, in files or arrays, to be read window by window."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from rasterio import Affine

from cdjax import progress
from cdjax.errors import require
from cdjax.imagery.pairs import Image, Raw, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.images import ImageFile, open_image

ImageSource = Image | str | os.PathLike

_SAMPLES, _SAMPLE_SIZE, _MOST_TRIES = 16, 128, 512


@dataclasses.dataclass(frozen=True)
class Scene:
    before: ImageSource
    after: ImageSource
    name: str
    window: Window
    """The part of the earlier date that is mapped. All other windows count from its corner."""
    grid: Grid
    """Of that part."""
    has_alpha: bool
    row_bytes: int

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[Window], Raw]]:
        def read(window: Window) -> Raw:
            window = window._replace(top=window.top + self.window.top, left=window.left + self.window.left)
            (earlier, earlier_valid), (later, later_valid) = before.read(window), after.read(window)
            return Raw(earlier, later, both_valid(earlier_valid, later_valid), None)

        with _open(self.before) as (before, _), _open(self.after, before) as (after, _):
            yield read

    def samples(self) -> list[Raw]:
        """Patches with data from all over the scene."""
        windows = self.grid.whole.tiles(_SAMPLE_SIZE, merge_remainder=True)
        order = np.random.default_rng(0).permutation(len(windows))[:_MOST_TRIES]
        with self.reader() as read:
            patches = (read(windows[index]) for index in order)
            return list(itertools.islice(filter(has_data, patches), _SAMPLES))


def has_data(raw: Raw) -> bool:
    return raw.valid is None or bool(raw.valid.any())


def open_scene(before: ImageSource, after: ImageSource, bbox: Sequence[float] | None = None) -> Scene:
    """Reads the headers, and refuses dates that cannot be laid on each other."""
    with _open(before) as (earlier, _), _open(after, earlier) as (later, warped):
        if warped:
            progress.say(f"{later.path} is warped onto the grid of {earlier.path}.")
        window = earlier.grid.whole if bbox is None else _window_of(bbox, earlier)
        return Scene(
            before,
            after,
            f"{earlier.path} and {later.path}",
            window,
            earlier.grid.cut(window),
            earlier.has_alpha or later.has_alpha,
            earlier.row_bytes + later.row_bytes,
        )


def _window_of(bbox: Sequence[float], image: ImageFile) -> Window:
    """The pixels that a box in the image's coordinates touches."""
    require(
        len(bbox) == 4 and np.isfinite(bbox).all() and bbox[0] < bbox[2] and bbox[1] < bbox[3],
        f"The bbox is {','.join(map(str, bbox))}. Give XMIN,YMIN,XMAX,YMAX.",
    )
    grid = image.grid._replace(transform=image.grid.transform or Affine.identity())
    corners = [~grid.transform @ corner for corner in itertools.product(bbox[::2], bbox[1::2])]  # type: ignore[operator]
    # Rounded, so that a box on the pixels' edges takes in no further row.
    columns, rows = np.clip(np.round(corners, 3), 0, (grid.width, grid.height)).T
    top, left = math.floor(rows.min()), math.floor(columns.min())
    window = Window(top, left, math.ceil(rows.max()) - top, math.ceil(columns.max()) - left)
    extent = ",".join(f"{edge:.10g}" for edge in grid.bounds(grid.whole))
    require(
        window.height and window.width,
        f"The bbox lies outside {image.path}, which spans {extent}. Give it in the same coordinates.",
    )
    return window


class _ArrayImage:
    has_alpha, row_bytes = False, 0

    def __init__(self, image: np.ndarray) -> None:
        require(
            image.ndim in (2, 3) and image.size and image.dtype.kind in "uif",
            f"An image must be numbers of shape (height, width, bands), not {image.dtype} of {image.shape}.",
        )
        self.path, self.grid = Path(f"an array {image.shape}"), Grid(*image.shape[:2])
        self._image = np.atleast_3d(image)

    def read(self, window: Window) -> tuple[Image, Valid]:
        part = self._image[window.slices]
        pixels = np.asarray(part)
        valid = np.isfinite(pixels).all(-1) if pixels.dtype.kind == "f" else None
        if np.ma.is_masked(part):
            valid = both_valid(valid, ~np.asarray(np.ma.getmaskarray(part).any(-1)))
        return pixels, valid

    read_mask = read


@contextlib.contextmanager
def _open(source: ImageSource, onto: ImageFile | None = None) -> Iterator[tuple[ImageFile, bool]]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        require(path.exists(), f"There is no image {path}. Check the path.")
        with open_image(path, onto) as opened:
            yield opened
        return
    image = _ArrayImage(np.asanyarray(source))
    if onto:
        require(
            image.grid.whole == onto.grid.whole,
            f"The dates differ in shape: {onto.grid[:2]} and {image.grid[:2]}. Give them one size.",
        )
    yield image, False
