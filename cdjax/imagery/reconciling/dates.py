"""Opens two dates, and reconciles their position, bands, units and nodata."""

import contextlib
import operator
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rasterio import Affine

from cdjax.imagery import nodata
from cdjax.imagery.aoi import area_of_interest
from cdjax.imagery.metadata import Metadata, are_of_two_sensors, conversion
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.pairs import Image, Raw, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.reconciling import units
from cdjax.runtime.errors import Finding, require

_meaning = operator.attrgetter("terms", "sensor", "tags")
"""This picks the fields of `Metadata` that say what a value means."""
TOLERATED_RESOLUTION, _MOST_ENLARGED = 1.5, 4
"""Pixels may differ from a model's by the first factor, and are resampled unasked up to the second."""


class Dates:
    """Reads two open images on the earlier one's grid, and in its bands and units."""

    def __init__(
        self, before: ImageFile, after: ImageFile, own_grid: Grid, warped: bool, options: ReadOptions
    ) -> None:
        """`own_grid` is the grid of the earlier file, from which `before` may be resampled."""
        self.before, self.after, self.warped, self.options = before, after, warped, options
        self.own_grid, self.name = own_grid, f"{before.path} and {after.path}"
        self.are_warped = own_grid.whole != before.grid.whole, warped
        self.are_8_bit = before.metadata.dtype == after.metadata.dtype == "uint8"
        self.rescalings: tuple[units.Rescaling | None, ...] = None, None
        self.grid, self.notes = before.grid, [*before.notes, *after.notes]
        self.aoi = options.aoi and area_of_interest(options.aoi, self.grid, before.path)
        self._factors = options.before_scale, options.after_scale
        own = [image.metadata for image in (before, after)]
        if any(self._factors):  # The user's scales replace those of the tags.
            own = [each._replace(dtype="float32", scales=(), offsets=()) for each in own]
        # Both dates are converted to `self.metadata`, which messages call `target`.
        self.metadata, target, like, needed = own[0], "the earlier date", options.like, options.bands
        if are_of_two_sensors(*own) and not needed:
            self.metadata = self._shared_bands(*own)
        is_comparable = like and (like.count == own[0].count or (like.names and own[0].names))
        if like and is_comparable and _meaning(like) != _meaning(self.metadata):
            self.metadata, target = like._replace(names=like.names or own[0].names), "the first pair"
        if not needed and any(are_of_two_sensors(*each) for each in (own, (own[0], self.metadata))):
            needed = tuple(range(1, self.metadata.count + 1))
        self.notes += units.of_levels(own[0], own[1], "The earlier date", "the later")
        self._conversions = []
        for date, each, image in zip(("earlier", "later"), own, (before, after), strict=True):
            self._conversions.append(conversion(each, self.metadata, str(image.path), target, needed))
            self.notes += self._conversions[-1].findings(f"The {date} date")
        if before.grid.is_placed != after.grid.is_placed:
            date = "later" if before.grid.is_placed else "earlier"
            cause = f"The {date} date has no position, so it is taken to lie exactly on the other."
            self.notes.append(Finding("no_position", cause))

    def _shared_bands(self, earlier: Metadata, later: Metadata) -> Metadata:
        """Returns the bands whose colour both sensors have. Their panchromatic bands never match."""
        shared = [color for color in earlier.colors if color in later.colors and color != "pan"]
        sensors = f"{earlier.sensor} and {later.sensor}" if earlier.sensor and later.sensor else "two sensors"
        require(shared, f"The dates are of {sensors}, and have no colour in common. Download more bands.")
        others = [color for color in dict.fromkeys(earlier.colors + later.colors) if color not in shared]
        cause = f"The dates are of {sensors}, which number their bands differently, so colours are matched."
        left_out = f" Left out: {', '.join(others)}." if others else ""
        self.notes.append(Finding("two_sensors", cause + left_out))
        return earlier.select([earlier.colors.index(color) + 1 for color in shared])

    def of_interest(self) -> Window:
        """Returns the window around the area of interest, or else the whole scene."""
        whole = self.grid.whole
        return self.aoi.bounds(whole) if self.aoi and self.aoi.touches(whole) else whole

    def read(self, window: Window) -> Raw:
        notes: list[Finding] = []
        if self.aoi and not self.aoi.touches(window):
            return self._blank(window)
        (earlier, valid), (later, also_valid) = (self._read(date, window, notes) for date in range(2))
        valid = both_valid(both_valid(valid, also_valid), self.aoi.inside(window) if self.aoi else None)
        return Raw(earlier, later, valid, None, tuple(notes))

    def later_pixels(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Returns the later date's pixels in a row, and which have data. Without a window, it is a sample."""
        count, parts = self.metadata.count, [window] if window else self.of_interest().spread(48, 4)
        images, masks = zip(*(self._read(1, part, []) for part in parts), strict=True)
        masks = tuple(np.ones(parts[0][2:], bool) if mask is None else mask for mask in masks)
        return np.concatenate(images)[..., :count].reshape(-1, count), np.concatenate(masks).ravel()

    def _blank(self, window: Window) -> Raw:
        """Returns a window without data. It reads one pixel of each date, for its bands and dtype."""
        corners = (self._read(date, Window(0, 0, 1, 1), [])[0] for date in range(2))
        earlier, later = (np.zeros((*window[2:], each.shape[-1]), each.dtype) for each in corners)
        return Raw(earlier, later, np.zeros(window[2:], bool), None)

    def _read(self, date: int, window: Window, notes: list[Finding]) -> tuple[Image, Valid]:
        image = (self.before, self.after)[date]
        (pixels, valid), count = image.read(window), image.metadata.count
        if (fill := nodata.is_fill(pixels)) is not None:
            if (untagged := fill if valid is None else fill & valid[..., None]).any():
                notes.append(nodata.fill_note(float(pixels[untagged][0])))
            pixels, valid = np.where(fill, 0, pixels), both_valid(valid, np.asarray(~fill.any(-1)))
        bands, alpha = pixels[..., :count], pixels[..., count:]
        if self.options.nodata is not None:
            valid = both_valid(valid, nodata.differs(bands, self.options.nodata))
        bands = self._converted(date, bands)
        return np.dstack([bands, alpha.astype(bands.dtype)]) if image.has_alpha else bands, valid

    def _converted(self, date: int, bands: Image) -> Image:
        """Applies the user's offset and scale, the conversion to `metadata`, and any rescaling."""
        if offset := (self.options.before_offset, self.options.after_offset)[date]:
            limits = np.finfo(bands.dtype) if bands.dtype.kind == "f" else np.iinfo(bands.dtype)
            bands = np.clip(bands + np.float32(offset), limits.min, limits.max).astype(bands.dtype)
        if any(self._factors):
            bands = bands * np.float32(self._factors[date] or 1)
        bands = self._conversions[date](bands)
        return rescale(bands) if (rescale := self.rescalings[date]) else bands


@contextlib.contextmanager
def open_dates(before: Path | np.ndarray, after: Path | np.ndarray, options: ReadOptions) -> Iterator[Dates]:
    masking = options.nodata, options.keep_clouds, True
    with contextlib.ExitStack() as stack:
        earlier, _ = stack.enter_context(open_image(before, None, *masking))
        own_grid = earlier.grid
        if grid := _resampled(earlier, options):
            earlier.grid = grid
            earlier, _ = stack.enter_context(open_image(before, earlier, *masking))
        later, warped = stack.enter_context(open_image(after, earlier, *masking))
        yield Dates(earlier, later, own_grid, warped, options)


def _resampled(image: ImageFile, options: ReadOptions) -> Grid | None:
    """Returns the image's grid with pixels of the model's size, or None if it is read as it is."""
    grid, own, size = image.grid, image.metadata.pixel_size, options.pixel_size
    if options.resample:
        require(own, f"{image.path} has no CRS, so its pixel size is unknown. Leave out --resample.")
    if not (own and size and grid.transform) or options.resample is False:
        return None
    if not options.resample and max(own / size, size / own) <= TOLERATED_RESOLUTION:
        return None
    require(
        options.resample or round(own / size, 1) <= _MOST_ENLARGED,
        f"The pixels of {image.path} are {own:.3g} m wide, and this model was trained on {size:.3g} m, "
        "so they lack its detail. Train on such images, or go on with --resample or --no-resample.",
    )
    height, width = (max(round(length * own / size), 1) for length in grid[:2])
    scale = Affine.scale(grid.width / width, grid.height / height)
    return Grid(height, width, grid.crs, grid.transform @ scale)
