"""Reads the zones, such as districts, by which areas are reported."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from cdjax.imagery import Grid, Layer, Shapes, made_valid, misses, pixel_size, read_features, texts
from cdjax.runtime import Finding, name_some, require, unknown, warning

_NEAR_METRES = 20_000
"""Within this distance of the map, a zone is measured in its projection. Beyond, it is on the globe."""
_OFF_THE_BORDER = np.array([1e-6, 1.7e-6])


class Zones(NamedTuple):
    names: list[str]
    shapes: np.ndarray
    """The shapes are in the map's columns and rows."""
    cut_off: Float[np.ndarray, "zones"] | float = 0
    """These square metres of each zone lie too far from the map to be in `shapes`."""
    drawn: Sequence[shapely.Geometry] = ()
    crs: str = ""
    """These are the zones as their file has them."""

    def holding(self, places: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """Returns the indices of zones and of the places in them. A place on a border goes to one side."""
        return shapely.STRtree(shapely.points(places + _OFF_THE_BORDER)).query(self.shapes, "contains")


NO_ZONES = Zones([], np.array([], object))


def read_zones(layer: Layer, field: str | None, grid: Grid, path: Path, found: list[Finding]) -> Zones:
    """Reads zones onto a map's grid, named by `field`, or else by the column `name` or their order.

    Polygons with one value of `field` are one zone. Without `field`, their other columns must agree too.
    """
    require(grid.crs, f"{path} is not georeferenced, so {layer} cannot be laid on it. Use a GeoTIFF.")
    drawn, columns, crs = read_features(layer)
    on_earth = Shapes(drawn, crs, layer)
    is_projected = grid.crs and grid.crs.is_projected and not grid.control
    margin = round(_NEAR_METRES / (pixel_size(grid) or np.inf)) if is_projected else 0
    around = grid.cut(grid.whole.grown(margin))
    shapes = shapely.transform(on_earth.in_pixels(around), lambda xy: xy - margin)
    cut_off = on_earth.areas_cut_off(around)
    column = {name.casefold(): name for name in columns}.get((field or "name").casefold())
    if field and not column:
        raise unknown(f"column of {layer} in --zone-field:", field, columns)
    names = texts(columns[field if field in columns else column]) if column else [""] * len(shapes)
    # A column of fractions holds each part's area or the like.
    others = [texts(each) for each in columns.values() if each.dtype.kind != "f"]
    rows: dict[str, dict[tuple[str, ...], list[int]]] = {}
    for index in np.flatnonzero((shapely.area(shapes) > 0) | (cut_off > 0)).tolist():
        cells = tuple(each[index] for each in others)
        rows.setdefault(names[index] or f"zone {index + 1}", {}).setdefault(cells, []).append(index)
    require(rows, f"{layer} holds no polygon. Give --zones a file of areas.")
    if shared := [name for name, kinds in rows.items() if len(kinds) > 1]:
        cause = f"Polygons of one name that differ in other columns are {'joined' if field else 'kept apart'}"
        remedy = "Another --zone-field keeps them apart." if field else f"--zone-field={column} joins them."
        found.append(warning("shared_name", f"{cause}: {name_some(shared)}.", remedy))
    parts = [part for name, kinds in rows.items() for part in _parts(name, kinds, is_joined=bool(field))]
    zones = Zones(
        [name for name, _ in parts],
        np.array([shapely.union_all(shapes[its]) for _, its in parts]),
        np.array([cut_off[its].sum() for _, its in parts]),
        [shapely.union_all(made_valid(drawn[its])) for _, its in parts],
        crs,
    )
    if not shapely.intersects(zones.shapes, shapely.box(0, 0, grid.width, grid.height)).any():
        raise misses(layer, path)
    return zones


def _parts(
    name: str, kinds: dict[tuple[str, ...], list[int]], is_joined: bool
) -> list[tuple[str, list[int]]]:
    """Returns the zones of one name with their rows. Names gain the first column that tells them apart."""
    if is_joined or len(kinds) == 1:
        return [(name, [row for rows in kinds.values() for row in rows])]
    telling = (cells for cells in zip(*kinds, strict=True) if len(set(cells)) == len(kinds))
    marks = next(telling, range(1, len(kinds) + 1))
    return [(f"{name} ({mark})", rows) for mark, rows in zip(marks, kinds.values(), strict=True)]
