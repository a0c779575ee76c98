"""Reads a finished map from any tool, as a mask or as polygons, and decides what its values mean."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import rasterio
import shapely
from jaxtyping import UInt8
from rasterio import CRS, Affine

from cdjax.imagery import nodata
from cdjax.imagery.labels.classes import ChangeClass, Classes
from cdjax.imagery.labels.values import IGNORED, UNCHANGED
from cdjax.imagery.pairs import Image, Label, Valid, Window, is_marked
from cdjax.imagery.pictures import Color
from cdjax.imagery.readers import polygons, provenance
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.pixel_sizes import pixel_areas
from cdjax.imagery.readers.polygons import kind_of
from cdjax.imagery.readers.provenance import CLASS_TAG, UNCHANGED_TAG, tags_of
from cdjax.imagery.readers.raster import open_raster
from cdjax.imagery.readers.reprojection import Shapes, made_valid
from cdjax.imagery.series.date_maps import dates_of
from cdjax.imagery.writers.rasters import STRIP_HEIGHT, Strip, class_colors, with_neighbours
from cdjax.inference.polygons.objects import Objects, equal_runs
from cdjax.runtime import Finding, UserError, name_some, progress, require, warning
from cdjax.runtime.files import plain_path

_MOST_UNNAMED, _BEFORE_ANY_IMAGE = 12, 1900
_SELDOM_CLASSES = {-999, -128, -99, 99, 100, 127, 255, 999, 9999, 32767, 65535, 2**31 - 1, 2**32 - 1}
"""Beside other classes, these are mostly fill or the top of a probability."""
RINGS = {253: 24, 254: 4}
"""Rings are the strata beside marked pixels, where most missed change lies. Each has its width in px."""
CLASS_OF = np.array([UNCHANGED if stratum in RINGS else stratum for stratum in range(256)])
_MOST_CLASSES = 250
_WIDEST = 500_000
_YEAR = 10_000
_GDAL_CACHE_BYTES = 64 * 2**20


class NotAMask(UserError):
    """The map's values are not classes. They may be probabilities."""


class Stated(NamedTuple):
    """Holds the values that the user has named as change, and as nodata."""

    change: tuple[int, ...] = ()
    ignored: tuple[int, ...] = ()


class Legend(NamedTuple):
    names: dict[int, str]
    """Names are keyed by value, in the order of a label's numbers, so the unmarked ground is first."""
    change: set[int] | None
    """This is None if it is not known which classes are change."""
    findings: list[Finding]
    """The findings say what was assumed."""

    @property
    def changes(self) -> list[int]:
        """Returns the label's numbers that are change."""
        return [number for number, value in enumerate(self.names) if value in (self.change or ())]

    def colors(self) -> dict[str, Color]:
        """Returns each marked class's colour by its name. Years run from blue to red."""
        values, names = zip(*list(self.names.items())[1:], strict=True)
        colors = class_colors(Classes(tuple(ChangeClass(name, ("",)) for name in names)))
        if min(values) > _BEFORE_ANY_IMAGE:
            levels = np.linspace([220], [40], len(names), dtype=np.uint8)
            colors = list(map(tuple, cv2.applyColorMap(levels, cv2.COLORMAP_TURBO)[::-1, 0, ::-1].tolist()))
        return dict(zip(names, colors, strict=True))

    def palette(self, shared: dict[str, Color] | None = None) -> UInt8[np.ndarray, "256 4"]:
        """Returns the RGBA of each of the label's numbers. Classes take the `shared` colours first."""
        palette, colors = np.zeros((256, 4), np.uint8), self.colors() | (shared or {})
        palette[1 : len(self.names)] = [(*colors[name], 255) for name in list(self.names.values())[1:]]
        return palette


def legend_of(path: Path, found: set[int], stated: Stated, zero_is_tagged: bool, named: dict) -> Legend:
    """Returns the meaning of the values `found` in a map, by the rules that hold for labels.

    A value that the legend lacks is nodata. `zero_is_tagged` says that the file calls 0 its nodata.
    `named` holds the names of values that the file's tags do not.
    """
    tags = tags_of(path)
    codes = {key.removeprefix(CLASS_TAG): name for key, name in tags.items()}
    named = named or {int(code): name for code, name in codes.items() if code.isdecimal()}
    fill = {value for value in found if nodata.is_fill(np.array([float(value)])) is not None}
    notes = [nodata.fill_note(value) for value in sorted(fill)]
    if 255 in found and path.suffix == ".png" and path.with_suffix(".npz").exists():
        notes.append(Finding("unsure", f"{path} is a prior, so its 255 is unsure and counts as nodata."))
        fill.add(255)
    found = {*found, *named, *stated.change} - fill - set(stated.ignored)
    listed = name_some([str(value) for value in sorted(found)], 8)
    if stated.change:
        change = set(stated.change)
    elif named:
        change = {value for value in found - {0} if str(value) not in tags.get(UNCHANGED_TAG, "").split(",")}
    elif found == {1, 2}:
        notes.append(Finding("values", f"{path} holds 1 and 2, so 1 is unchanged and 2 is change."))
        change = {2}
    elif len(change := found - {0}) > 1:
        remedy = "Say which are change with --change-values=V,V, and which are nodata with --ignore-values=V."
        if len(change) > _MOST_UNNAMED:
            raise NotAMask(
                f"{path} has {len(found)} values, as a probability does. "
                "Give a mask or, if they are classes, name those of change with --change-values=V,V."
            )
        if change & _SELDOM_CLASSES or (zero_is_tagged and 0 in found):
            raise UserError(f"{path} holds {listed}, which may not all be classes. {remedy}")
        meaning = "All but 0 count as change" if 0 in found else "It has no 0, so no total of change is given"
        notes.append(warning("values", f"{path} holds {listed}. {meaning}.", remedy))
        if 0 not in found:
            return Legend({0: "unchanged"} | {value: str(value) for value in sorted(found)}, None, notes)

    ground = min(found - change) if len(found - change) == 1 and not named else 0
    marked = sorted(found - {ground})
    if not marked:  # Points may yet find the change that it lacks.
        marked, change = [ground + 1], {ground + 1}
    is_binary = len(marked) == 1 and marked[0] in change
    names = {ground: "unchanged"} | {value: "change" if is_binary else str(value) for value in marked}
    return Legend({value: named.get(value, name) for value, name in names.items()}, change, notes)


class ChangeMap:
    def __init__(self, path: Path, stated: Stated | None = None) -> None:
        require(path.is_file(), f"There is no map {path}. Check the path.")
        require(kind_of(path) != "polygons", f"{path} lacks the unchanged ground. Give its mask.")
        with open_image(path) as (image, _):
            self.path, self.grid, self._stated = path, image.grid, stated or Stated()
        self._zero_is_tagged, self.is_dated = False, bool(dates_of(path))
        """A map of dates, from `cdjax when`, is read as one whose classes are years."""
        with (
            contextlib.suppress(UserError),
            open_raster(path) as raster,
            rasterio.open(plain_path(path)) as file,
        ):
            self._zero_is_tagged = file.nodata == 0
            if raster.grid.is_placed:  # Only GDAL reads the position beside a PNG of cdjax's.
                self.grid = raster.grid
        cause = f"{path} is {self.grid.width:,} px wide, and the limit is {_WIDEST:,}."
        require(self.grid.width <= _WIDEST, f"{cause} Cut it into parts.")
        self._is_blurred = path.suffix.lower() in (".jpg", ".jpeg") and self.largest() == 255

    @functools.cached_property
    def legend(self) -> Legend:
        years = {year: str(year) for year in self.found - {0}} if self.is_dated else {}
        return legend_of(self.path, self.found, self._stated, self._zero_is_tagged, years)

    @functools.cached_property
    def found(self) -> set[int]:
        """Returns the values in the file, which takes a pass over all of it."""
        found: set[int] = set()
        for _, pixels, valid in self._strips("Looking at the map"):
            pixels = self._values(pixels)
            values = np.unique(equal_runs(pixels[..., 0] if valid is None else pixels[..., 0][valid])[0])
            found.update(map(int, values[: _MOST_CLASSES + 1]))
            for fault, is_so in {
                "has several bands": (pixels[..., 1:] != pixels[..., :1]).any(),
                "holds fractions, as a probability does": (values % 1).any(),
                f"has over {_MOST_CLASSES} values": len(found) > _MOST_CLASSES,
            }.items():
                if is_so:
                    raise NotAMask(
                        f"{self.path} {fault}. Give a mask of classes, such as the --out of `cdjax predict`."
                    )
        return found

    @property
    def values(self) -> list[int]:
        """Returns the file's value for each of the label's numbers."""
        return list(self.legend.names)

    def largest(self) -> float:
        strips = self._strips("Looking at the map")
        return max(
            float((pixels if valid is None else pixels[valid]).max(initial=0)) for _, pixels, valid in strips
        )

    def labels(self) -> Iterator[Strip]:
        assert self.legend  # The legend's pass over the file must end before this one begins.
        strips = self._strips("Reading the map")
        return (Strip(top, self.label(pixels, valid)) for top, pixels, valid in strips)

    def _values(self, pixels: Image) -> Image:
        """Turns dates into years, and restores a mask of black and white that JPEG has blurred."""
        if self.is_dated:
            return pixels[..., :1] // _YEAR
        return np.where(pixels > 127, np.uint8(255), np.uint8(0)) if self._is_blurred else pixels

    def _strips(self, title: str) -> Iterator[tuple[int, Image, Valid]]:
        height, width = self.grid[:2]
        tops = range(0, height, STRIP_HEIGHT)
        with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES), open_image(self.path) as (image, _):
            for top in progress.track(tops, title, len(tops)):
                window = Window(top, 0, min(STRIP_HEIGHT, height - top), width)
                pixels, valid = image.read_mask(window, by_number=True)
                yield top, pixels, None if valid is None or valid.all() else valid

    def strata(self) -> Iterator[tuple[Strip, Label]]:
        """Yields each strip of the label, and a copy with the `RINGS` drawn in."""
        for strip, around, own in with_neighbours(self.labels(), is_marked, max(RINGS.values())):
            strata, is_unmarked = strip.values.copy(), strip.values == UNCHANGED
            for number, reach in RINGS.items():
                near = cv2.dilate(around.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8))[own]
                np.copyto(strata, number, where=near.view(bool) & is_unmarked)
            yield strip, strata

    def label(self, pixels: Image, valid: Valid) -> Label:
        """Decodes a window of the file."""
        known = {value: n for n, value in enumerate(self.values) if value not in self._stated.ignored}
        values, _, lengths = equal_runs(self._values(pixels)[..., 0])
        found, of_run = np.unique(values, return_inverse=True)
        numbers = np.array([known.get(value, IGNORED) for value in found.tolist()], np.uint8)
        label = np.repeat(numbers[of_run], lengths).reshape(pixels.shape[:2])
        return label if valid is None else np.where(valid, label, np.uint8(IGNORED))


def merged(totals: np.ndarray) -> np.ndarray:
    """Turns totals by stratum, along the last axis, into totals by class."""
    return totals @ np.eye(256, dtype=int)[CLASS_OF]


class PolygonMap:
    """Polygons have no grid. Unless they are given their mask's, they get one that holds them."""

    def __init__(self, path: Path, stated: Stated, grid: Grid | None = None) -> None:
        require(not stated.ignored, f"--ignore-values is for a mask. Delete those shapes of {path} instead.")
        is_own = provenance.is_own_map(path)  # Those of plain images have no CRS.
        drawn, columns, crs = polygons.read_features(polygons.only_layer(str(path), "MAP"), not is_own)
        drawn, columns = made_valid(drawn), columns if {"confidence", "pixels"} <= columns.keys() else {}
        values, pixels = columns.get("value", np.ones(len(drawn), int)), columns.get("pixels", np.zeros(0))
        is_sound = shapely.area(drawn) * values > 0
        require(is_sound.all(), f"Some shapes of {path} lack an area or a class. Mend or delete them.")
        named = dict(zip(values.tolist(), columns.get("class", ()), strict=False))
        self.path, self.legend = path, legend_of(path, {0, *values.tolist()}, stated, False, named)
        if named and not stated.change:
            cause = f"{path} does not say which classes are change, so all count."
            self.legend.findings.append(warning("values", cause, "Say which with --change-values=V,V."))
        self.grid = grid = grid or _grid_around(drawn, np.nansum(pixels), crs)
        shapes = shapely.transform(drawn, grid.to_pixels)
        shapes = Shapes(drawn, crs, path).in_pixels(grid) if grid.crs else shapes
        numbers, centres = np.searchsorted(list(self.legend.names), values), centres_of(shapes)
        areas = shapely.area(shapes) * pixel_areas(self.grid, centres)
        self.objects = Objects(pixels, areas, np.ones(len(shapes)), numbers, centres, list(shapes))


def centres_of(shapes: np.ndarray) -> np.ndarray:
    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def _grid_around(shapes: np.ndarray, pixels: float, crs: str | None) -> Grid:
    """Returns a grid with a margin. Its pixels are those that the shapes were made of, if that is known."""
    west, south, east, north = shapely.total_bounds(shapes) if len(shapes) else (0, 0, 1, 1)
    side = np.sqrt(shapely.area(shapes).sum() / pixels) if pixels else max(east - west, north - south) / 1000
    corner = Affine(side, 0, west, 0, -side, north) if crs else Affine(side, 0, west, 0, side, south)
    height, width = round((north - south) / side), round((east - west) / side)
    grid = Grid(height, width, crs and CRS.from_string(crs), corner)
    return grid.cut(grid.whole.grown(32))
