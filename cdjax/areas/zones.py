"""Districts and the like."""

from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from cdjax.areas.maps import ChangeMap
from cdjax.errors import require, unknown
from cdjax.imagery.aoi import misses
from cdjax.imagery.readers import polygons

_OFF_THE_BORDER = np.array([1e-6, 1.7e-6])


class Zones(NamedTuple):
    names: list[str]
    shapes: np.ndarray
    """In the map's columns and rows."""

    def holding(self, places: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """The indices of zones, and of the places in them. A place on a border goes to one side."""
        return shapely.STRtree(shapely.points(places + _OFF_THE_BORDER)).query(self.shapes, "contains")


NO_ZONES = Zones([], np.array([], object))


def read_zones(layer: polygons.Layer, field: str | None, mapped: ChangeMap) -> Zones:
    """Polygons of one name are one zone. Without `field`, the column `name` counts, or else their order."""
    shapes, columns = polygons.in_pixels(layer, mapped.grid, mapped.path)
    column = {name.casefold(): name for name in columns}.get((field or "name").casefold())
    if field and not column:
        raise unknown(f"column of {layer} in --zone-field:", field, columns)
    names = polygons.texts(columns[field if field in columns else column]) if column else [""] * len(shapes)
    parts: dict[str, list] = {}
    for number, (name, shape) in enumerate(zip(names, shapes, strict=True), 1):
        if shapely.area(shape) > 0:
            parts.setdefault(name or f"zone {number}", []).append(shape)
    require(parts, f"{layer} holds no polygon. Give --zones a file of areas.")
    zones = Zones(list(parts), np.array([shapely.union_all(its) for its in parts.values()]))
    if not shapely.intersects(zones.shapes, shapely.box(0, 0, mapped.grid.width, mapped.grid.height)).any():
        raise misses(layer, mapped.path)
    return zones
