"""Opens two dates of one place, in files or arrays, to be read window by window."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine

from cdjax.imagery import AreaOfInterest, Grid, Image, ImageFile, Metadata, Raw, ReadOptions, Window
from cdjax.imagery.readers import products
from cdjax.imagery.reconciling import units
from cdjax.imagery.reconciling.dates import Corrections, find_corrections, open_dates
from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip
from cdjax.runtime import Finding, require, user_path

ImageSource = Image | str | os.PathLike

_MOST_BANDS_FIRST = 16
_SAMPLES, _SAMPLE_SIZE, _MOST_TRIES = 16, 128, 512
_CACHE_FOR_SAMPLES = 128 * 2**20
"""By default GDAL would keep every block that samples touch, up to a twentieth of the memory."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    """A scene is a pair that has been checked and is ready to be mapped. It holds no file open."""

    dates: tuple[Path | np.ndarray, Path | np.ndarray]
    options: ReadOptions
    corrections: Corrections
    name: str
    window: Window
    """The part of the dates that is read. The windows of tiles count from its corner."""
    grid: Grid
    """The map's grid. Its pixels are those of `window`, unless `to_tiles` is given."""
    metadata: Metadata
    has_alpha: bool
    row_bytes: int
    notes: tuple[Finding, ...]
    aoi: AreaOfInterest | None = None
    to_tiles: Affine | None = None
    """It maps the map's pixels to the resampled ones that the model sees."""

    @property
    def whole(self) -> Window:
        """Returns the window that the tiles cover."""
        return self.window._replace(top=0, left=0)

    def on_the_map(self, window: Window) -> Window:
        """Returns the map's pixels that a tile covers."""
        corners = (window.left, window.top), (window.left + window.width, window.top + window.height)
        back = ~(self.to_tiles or Affine.identity())
        (left, top), (right, bottom) = (map(round, back @ corner) for corner in corners)  # type: ignore[operator]
        return Window(top, left, bottom - top, right - left).intersection(self.grid.whole)

    def touches(self, window: Window) -> bool:
        """Returns whether the window reaches into the area of interest."""
        return not self.aoi or self.aoi.touches(self.in_the_file(window))

    def in_the_file(self, window: Window) -> Window:
        return window._replace(top=window.top + self.window.top, left=window.left + self.window.left)

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[Window], Raw]]:
        with open_dates(*self.dates, self.options) as dates:
            self.corrections.apply(dates)
            yield lambda window: dates.read(self.in_the_file(window))

    def samples(self) -> list[Raw]:
        """Returns patches with data from all over the scene."""
        count = int(np.clip(3 * _SAMPLES // self.metadata.count, 4, _SAMPLES))  # Each band costs a block.
        return self.with_data(self.whole.tiles(_SAMPLE_SIZE, merge_remainder=True), count, _MOST_TRIES)

    def with_data(self, windows: Iterable[Window], count: int, tries: int) -> list[Raw]:
        """Reads up to `tries` of those windows in a fixed random order, until `count` of them have data."""
        windows = list(filter(self.touches, windows))
        order = np.random.default_rng(0).permutation(len(windows))[:tries]
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_FOR_SAMPLES), self.reader() as read:
            patches = (read(windows[index]) for index in order)
            return list(itertools.islice(filter(has_data, patches), count))


def has_data(raw: Raw) -> bool:
    return raw.valid is None or bool(raw.valid.any())


def open_scene(
    before: ImageSource, after: ImageSource, bbox: Sequence[float] | None, options: ReadOptions
) -> Scene:
    """Refuses dates that cannot be laid on each other, and finds what must be corrected in them."""
    sources = _source(before), _source(after)
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_FOR_SAMPLES), open_dates(*sources, options) as dates:
        earlier, later, own = dates.before, dates.after, dates.own_grid
        window = _window_of(bbox, dates.grid, earlier)
        grid, to_tiles, notes = dates.grid.cut(window), None, [*dates.notes, *units.of_order(earlier, later)]
        if dates.are_warped[0] and not options.resample:
            cause = f"The model sees the dates resampled to its pixels of {options.pixel_size:.3g} m."
            notes.append(Finding("resampled", cause, "--no-resample turns that off."))
            if not own.control:  # Otherwise the two grids differ by more than a factor.
                seen, grid = grid, own.cut(_window_of(bbox, own, earlier))
                to_tiles = ~seen.transform @ grid.transform  # type: ignore[operator]
        elif dates.warped:
            notes.insert(0, Finding("warped", f"{later.path} is warped onto the grid of {earlier.path}."))
        corrections = find_corrections(dates)
        said = tuple(options.judged([*notes, *corrections.notes], dates.name))
        place = dates.name, window, grid
        bands = dates.metadata, earlier.has_alpha or later.has_alpha, earlier.row_bytes + later.row_bytes
        return Scene(sources, options, corrections, *place, *bands, said, dates.aoi, to_tiles)


def _source(image: ImageSource) -> Path | np.ndarray:
    if not isinstance(image, str | os.PathLike):
        array = np.asanyarray(image)
        require(
            not (array.ndim == 3 and len(array) <= _MOST_BANDS_FIRST < min(array.shape[1:])),
            f"An image has the shape {array.shape}, and the bands must come last. "
            "Move them there with numpy.moveaxis(image, 0, -1).",
        )
        return array
    path = user_path(image)
    require(path.exists() or products.is_pattern(path), f"There is no image {path}. Check the path.")
    return path


def _window_of(bbox: Sequence[float] | None, grid: Grid, image: ImageFile) -> Window:
    """Returns the pixels of that grid that a box in the image's coordinates touches."""
    if bbox is None:
        return grid.whole
    is_box = len(bbox) == 4 and np.isfinite(bbox).all() and bbox[0] < bbox[2] and bbox[1] < bbox[3]
    require(is_box, f"The bbox is {','.join(map(str, bbox))}. Give XMIN,YMIN,XMAX,YMAX.")
    grid = grid._replace(transform=grid.transform or Affine.identity())
    corners = [~grid.transform @ corner for corner in itertools.product(bbox[::2], bbox[1::2])]  # type: ignore[operator]
    # Rounded, so that a box on the pixels' edges takes in no further row.
    columns, rows = np.clip(np.round(corners, 3), 0, (grid.width, grid.height)).T
    top, left = math.floor(rows.min()), math.floor(columns.min())
    window = Window(top, left, math.ceil(rows.max()) - top, math.ceil(columns.max()) - left)
    extent = ",".join(f"{edge:.10g}" for edge in grid.bounds(grid.whole))
    cause = f"The bbox lies outside {image.path}, which spans {extent}."
    require(window.height and window.width, f"{cause} Give it in the same coordinates.")
    return window


def resampled(strips: Iterator[Strip], source: Window, target: Window, to_source: Affine) -> Iterator[Strip]:
    """Resamples strips bilinearly. `to_source` scales and moves the target's pixels onto the source's."""
    columns = ((np.arange(target.width) + 0.5) * to_source.a + to_source.c - 0.5).clip(0, source.width - 1)
    rows = ((np.arange(target.height) + 0.5) * to_source.e + to_source.f - 0.5).clip(0, source.height - 1)
    first, held = next(strips)
    for top in range(0, target.height, STRIP_HEIGHT):
        wanted = rows[top : top + STRIP_HEIGHT]
        while first + held.shape[-2] <= np.ceil(wanted[-1]):
            held = np.concatenate([held, next(strips).values], -2)
        first, held = int(wanted[0]), held[..., int(wanted[0]) - first :, :]
        needed = held[..., : int(wanted[-1]) - first + 2, :]
        across = _interpolated(needed.swapaxes(-1, -2), columns).swapaxes(-1, -2)
        yield Strip(top, _interpolated(np.ascontiguousarray(across), wanted - first))
    for _ in strips:  # The tiles of a scene must all be taken before the next one's.
        pass


def _interpolated(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the values at those fractional rows. Beside NaN, the nearer row counts alone."""
    above, below = (values[..., each(rows).astype(int), :] for each in (np.floor, np.ceil))
    share = (rows % 1).astype(np.float32)[:, None]
    blend = above + (below - above) * share
    if (missing := np.isnan(blend)).any():
        return np.where(missing, np.where(share < 0.5, above, below), blend)
    return blend
