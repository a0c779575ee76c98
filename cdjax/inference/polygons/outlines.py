"""Turns objects into the features of a layer, and simplifies or regularizes their outlines on request."""

from typing import NamedTuple

import numpy as np
import shapely

from cdjax.imagery.labels.classes import Classes
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.pixel_sizes import in_metres
from cdjax.imagery.writers.vectors import Fields, valid
from cdjax.inference.polygons.objects import Objects, components
from cdjax.inference.polygons.regularize import regularized

_DEFAULT_TOLERANCE = 2
"""`regularize` simplifies a shape that is no building by this many pixels."""


class Drawing(NamedTuple):
    """These options say how a map becomes objects. Lengths are in metres, or in pixels without a CRS."""

    threshold: float
    min_area: float = 0
    simplify: float = 0
    regularize: bool = False
    split: bool = False


class Features:
    """Makes the features. Objects that touch are redrawn together, so each waits for its neighbours."""

    def __init__(self, grid: Grid, classes: Classes, drawing: Drawing) -> None:
        self._grid, self._classes, self._drawing = grid, classes, drawing
        self._waiting: Fields = {}

    def add(self, objects: Objects, finished_rows: float) -> tuple[list[shapely.Geometry], Fields]:
        """Returns finished outlines in pixels, and their fields. Later objects lie below `finished_rows`."""
        fields = {"area_m2": objects.area} if self._grid.crs else {}
        fields |= {"confidence": objects.confidence, "pixels": objects.pixels}
        if self._classes:
            fields["class"] = np.array(self._classes.names, object)[objects.numbers - 1]
            fields["value"] = self._classes.coding[objects.numbers].astype(np.int32)
        if not (self._drawing.simplify or self._drawing.regularize):
            return objects.outlines, fields

        fields["outline"] = np.array(objects.outlines, object)
        if self._waiting:
            fields = {name: np.concatenate([self._waiting[name], new]) for name, new in fields.items()}
        outlines = fields["outline"]
        one, other = shapely.STRtree(outlines).query(outlines, "intersects")
        groups = components(one, other, len(outlines))
        waits = np.isin(groups, groups[shapely.bounds(outlines)[:, 3] >= finished_rows])
        self._waiting = {name: column[waits] for name, column in fields.items()}
        fields = {name: column[~waits] for name, column in fields.items()}
        redrawn = self._redrawn(fields.pop("outline"))
        if self._grid.crs:
            fields["area_m2"] *= shapely.area(redrawn) / fields["pixels"]
        return list(redrawn), fields

    def _redrawn(self, outlines: np.ndarray) -> np.ndarray:
        if not len(outlines):
            return outlines
        scale = in_metres(self._grid)
        pixel = np.linalg.norm(scale, axis=1).max()
        # With a vertex at every pixel's corner, neighbours have the same ones along their border.
        shapes = shapely.transform(shapely.segmentize(outlines, 1), lambda xy: xy.round() @ scale)
        simple = shapely.coverage_simplify(shapes, self._drawing.simplify or _DEFAULT_TOLERANCE * pixel)
        if self._drawing.regularize:
            regular = [regularized(shape, pixel, self._drawing.simplify) for shape in shapes]
            simple = np.where(shapely.is_missing(regular), simple, np.array(regular, object))
            simple = _without_overlaps(valid(simple))
        return shapely.transform(simple, lambda xy: xy @ np.linalg.inv(scale))


def _without_overlaps(shapes: np.ndarray) -> np.ndarray:
    """Removes overlaps: of two shapes, the smaller keeps the ground that they share."""
    rising, tree = np.argsort(shapely.area(shapes)), shapely.STRtree(shapes)
    ranks = np.argsort(rising)
    for number in rising:
        near = tree.query(shapes[number], "intersects")
        smaller = shapes[near[ranks[near] < ranks[number]]]
        if len(smaller) and not (rest := shapes[number].difference(shapely.union_all(smaller))).is_empty:
            shapes[number] = max(shapely.get_parts(rest), key=shapely.area)
    return shapes
