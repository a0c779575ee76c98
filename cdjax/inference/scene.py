"""Two dates of one place, in files or arrays, to be read window by window."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine

from cdjax.errors import require
from cdjax.findings import Finding
from cdjax.imagery.alignment import Shift
from cdjax.imagery.aoi import AreaOfInterest
from cdjax.imagery.dates import ReadOptions, open_dates, shift_note
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Raw, Window
from cdjax.imagery.readers import plain, products
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import ImageFile

ImageSource = Image | str | os.PathLike

_SAMPLES, _SAMPLE_SIZE, _MOST_TRIES = 16, 128, 512
_CACHE_FOR_SAMPLES = 128 * 2**20
"""By default GDAL would keep every block that they touch, up to a twentieth of the memory."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    dates: tuple[Path | np.ndarray, Path | np.ndarray]
    options: ReadOptions
    shift: Shift | None
    """What is removed from the later date."""
    name: str
    window: Window
    """The part of the earlier date that is mapped. All other windows count from its corner."""
    grid: Grid
    """Of that part."""
    metadata: Metadata
    has_alpha: bool
    row_bytes: int
    notes: tuple[Finding, ...]
    aoi: AreaOfInterest | None = None

    @property
    def decodes_by_window(self) -> bool:
        """Rather than whole, or in strips or large blocks, which several readers would each decode."""
        is_picture = (isinstance(date, Path) and date.suffix.lower() in plain.SUFFIXES for date in self.dates)
        return not (self.row_bytes or any(is_picture))

    def touches(self, window: Window) -> bool:
        """Whether it reaches into the area of interest."""
        return not self.aoi or self.aoi.touches(self._in_the_file(window))

    def _in_the_file(self, window: Window) -> Window:
        return window._replace(top=window.top + self.window.top, left=window.left + self.window.left)

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[Window], Raw]]:
        with open_dates(*self.dates, self.options) as dates:
            dates.remove(self.shift)
            yield lambda window: dates.read(self._in_the_file(window))

    def samples(self) -> list[Raw]:
        """Patches with data from all over the scene."""
        windows = list(filter(self.touches, self.grid.whole.tiles(_SAMPLE_SIZE, merge_remainder=True)))
        order = np.random.default_rng(0).permutation(len(windows))[:_MOST_TRIES]
        count = int(np.clip(3 * _SAMPLES // self.metadata.count, 4, _SAMPLES))  # Each band costs a block.
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_FOR_SAMPLES), self.reader() as read:
            patches = (read(windows[index]) for index in order)
            return list(itertools.islice(filter(has_data, patches), count))


def has_data(raw: Raw) -> bool:
    return raw.valid is None or bool(raw.valid.any())


def open_scene(
    before: ImageSource,
    after: ImageSource,
    bbox: Sequence[float] | None,
    options: ReadOptions,
    checks_shift: bool = True,
) -> Scene:
    """Refuses dates that cannot be laid on each other, and measures how far apart they lie."""
    sources = _source(before), _source(after)
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_FOR_SAMPLES), open_dates(*sources, options) as dates:
        earlier, later = dates.before, dates.after
        window = dates.grid.whole if bbox is None else _window_of(bbox, earlier)
        shift = dates.measure_shift(6 if options.align else 3) if options.align or checks_shift else None
        warping = Finding("warped", f"{later.path} is warped onto the grid of {earlier.path}.")
        return Scene(
            sources,
            options,
            shift if options.align else None,
            f"{earlier.path} and {later.path}",
            window,
            dates.grid.cut(window),
            dates.metadata,
            earlier.has_alpha or later.has_alpha,
            earlier.row_bytes + later.row_bytes,
            tuple(
                filter(
                    None,
                    (
                        warping if dates.warped else None,
                        *dates.notes,
                        *(dates.unit_notes() if checks_shift else ()),
                        shift_note(shift, options.align),
                    ),
                )
            ),
            dates.aoi,
        )


def _source(image: ImageSource) -> Path | np.ndarray:
    if not isinstance(image, str | os.PathLike):
        return np.asanyarray(image)
    path = Path(image).expanduser()
    require(path.exists() or products.is_pattern(path), f"There is no image {path}. Check the path.")
    return path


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
