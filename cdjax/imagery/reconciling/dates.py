"""Opens two dates, and reconciles their position, bands, units and nodata.

What the files' tags do not settle is found once, from the whole pair, and corrected in each window.
"""

import contextlib
import copy
import math
import operator
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from rasterio import Affine

from cdjax.imagery import nodata
from cdjax.imagery.aoi import area_of_interest
from cdjax.imagery.metadata import STANDARDIZED, Conversion, Metadata, are_of_two_sensors, conversion
from cdjax.imagery.options import ReadOptions
from cdjax.imagery.pairs import Image, Raw, Valid, Window, both_valid
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.remapping import Remapped, Translated
from cdjax.imagery.reconciling import alignment, units
from cdjax.imagery.reconciling.collars import Collar, WithoutCollar, find_collar
from cdjax.runtime import Finding, require, warning

_meaning = operator.attrgetter("terms", "sensor", "tags")
"""This picks the fields of `Metadata` that say what a value means."""
TOLERATED_RESOLUTION, _MOST_ENLARGED = 1.5, 4
"""Pixels may differ from a model's by the first factor, and are resampled unasked up to the second."""
_SMALL_SCENE, _CACHE_BYTES = 4096**2, 64 * 2**20
_one_large_scene = threading.Lock()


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
        self.standards: tuple[Conversion, ...] = Conversion(), Conversion()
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
        if options.standardize:
            self.metadata = self.metadata._replace(dtype="float32", scales=(), offsets=(), level=STANDARDIZED)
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
        count, parts = self.metadata.count, [window] if window else self.of_interest().spread(24, 4)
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
        return self.standards[date](rescale(bands) if (rescale := self.rescalings[date]) else bands)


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


class Corrections(NamedTuple):
    """The corrections hold a collar and a rescaling for each date, and the shift of the later one."""

    collars: tuple[Collar | None, ...] = (None, None)
    rescalings: tuple[units.Rescaling | None, ...] = (None, None)
    shift: alignment.Shift | None = None
    notes: tuple[Finding, ...] = ()
    standards: tuple[Conversion, ...] = (Conversion(), Conversion())

    def apply(self, dates: Dates) -> None:
        """Makes newly opened dates read with these corrections."""
        dates.rescalings, dates.standards = self.rescalings, self.standards
        if collar := self.collars[0]:
            dates.before = WithoutCollar(dates.before, collar, dates.are_warped[0])
        if collar := self.collars[1]:
            dates.after = WithoutCollar(dates.after, collar, dates.are_warped[1])
        if self.shift and len(self.shift.terms) == 1:
            dates.after = Translated(dates.after, *self.shift.terms[0].astype(int).tolist())
        elif self.shift:
            dates.after = Remapped(dates.after, dates.grid, self.shift.locate)


def find_corrections(dates: Dates) -> Corrections:
    """Returns the corrections that newly opened dates need, without applying them."""
    if dates.grid.height * dates.grid.width <= _SMALL_SCENE:
        return _corrections(dates)
    # GDAL would keep all of a collar's blocks. Its limit holds for the whole process, so scenes take turns.
    cache = _CACHE_BYTES + 1024 * (dates.before.row_bytes + dates.after.row_bytes)
    with _one_large_scene, rasterio.Env(GDAL_CACHEMAX=cache):
        return _corrections(dates)


def _corrections(dates: Dates) -> Corrections:
    images, options, dates = (dates.before, dates.after), dates.options, copy.copy(dates)
    found = (None, None) if options.keep_collars else _collars(dates)
    Corrections(found).apply(dates)
    remedy = "--keep-collars turns that off."
    notes = [
        Finding("collar", f"The {date} date has a {collar}, which counts as nodata.", remedy)
        for date, collar in zip(("earlier", "later"), found, strict=True)
        if collar
    ]
    if _is_empty(dates):
        cause = "No pixel has data in both dates, so nothing of that pair is mapped or learnt."
        return Corrections(found, notes=(*notes, warning("empty", cause, "One is empty, or under cloud.")))
    if not dates.are_8_bit:
        patches = dates.of_interest().spread(128, 3 if dates.metadata.count < 5 else 2)
        dates.rescalings, of_units = units.compare(
            list(map(dates.read, patches)), dates.metadata, images, dates.notes, options.accepts
        )
        notes += of_units
    shift, note = _shift(dates, options.align)
    corrections = Corrections(found, dates.rescalings, shift, (*notes, *filter(None, [note])))
    return corrections._replace(standards=_standards(dates)) if options.standardize else corrections


def _standards(dates: Dates) -> tuple[Conversion, ...]:
    """Returns the conversions that standardise each date. A large scene is measured on a sample of rows."""
    whole, used = dates.grid.whole, np.subtract(dates.options.bands or range(1, dates.metadata.count + 1), 1)
    step, rows = math.ceil(whole.height * whole.width / _SMALL_SCENE), []
    for before, after, valid, *_ in map(dates.read, whole.tiles(1024)):
        both = np.stack([date[::step].take(used, -1, mode="clip") for date in (before, after)])
        rows.append(both.reshape(2, -1) if valid is None else both[:, valid[::step]].reshape(2, -1))
    moments = ((date.mean(dtype=float), date.std(dtype=float) or 1) for date in np.concatenate(rows, 1))
    return tuple(Conversion((), (1 / std,), (-mean / std,), "float32") for mean, std in moments)


def _is_empty(dates: Dates) -> bool:
    """Tells whether there is no data at all. As a rule, the pixel in the middle settles that."""
    middle = Window(dates.grid.height // 2, dates.grid.width // 2, 1, 1)
    masks = (dates.read(window).valid for window in (middle, *dates.grid.whole.tiles(1024)))
    return not (dates.aoi or any(valid is None or valid.any() for valid in masks))


def _collars(dates: Dates) -> tuple[Collar | None, ...]:
    found, options = [], dates.options
    for image, is_warped in zip((dates.before, dates.after), dates.are_warped, strict=True):
        if is_warped:
            with open_image(image.path, None, options.nodata, keep_clouds=True, is_date=True) as (own, _):
                found.append(find_collar(own, options.nodata))
        else:
            found.append(find_collar(image, options.nodata))
    # One date that is all black or all white was cut from within a collar. Other blank dates count as ground.
    blank = [each for each in found if each and each.is_everything]
    return tuple(
        None if each in blank and (len(blank) == 2 or each.value not in (0, 255, 65535)) else each  # type: ignore[union-attr]
        for each in found
    )


def _shift(dates: Dates, align: bool | None) -> tuple[alignment.Shift | None, Finding | None]:
    """Returns the shift to remove, and a note about it."""
    scene = dates.read, dates.grid.whole, dates.of_interest()
    shift = alignment.measure(*scene) if align else alignment.clear_shift(*scene)
    if shift is None:
        note = Finding("no_shift", "No clear shift between the dates was found, so nothing is moved.")
        return None, note if align else None
    if align is False:
        cause = f"The later date lies {shift}, which will look like change."
        return None, warning("shifted", cause, "Mend it with --align.")
    cause = f"The later date lies {shift}, and is moved onto the earlier one."
    remedy = "" if align else "--no-align keeps it there."
    return shift if shift.largest else None, Finding("aligned", cause, remedy)
