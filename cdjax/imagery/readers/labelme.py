"""LabelMe's drawings, whose shapes are in the pixels of the image."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cdjax.errors import UserError, require


def read_shapes(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray], tuple[int, int] | None]:
    """The shapes, their labels as a column, and the height and width of the image that they were drawn on."""
    try:
        drawing = json.loads(path.read_bytes())
        shapes = np.array([_shape(path, each) for each in drawing["shapes"]], object)
        labels = np.array([str(each.get("label")) for each in drawing["shapes"]], object)
        size = drawing.get("imageHeight"), drawing.get("imageWidth")
        return shapes, {"label": labels}, (int(size[0]), int(size[1])) if all(size) else None
    except UnicodeDecodeError:
        raise UserError(
            f"{path} is in a local code page. Open it in an editor, and save it as UTF-8."
        ) from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise UserError(
            f"{path} is no drawing of LabelMe's ({error!r}). Save it again from LabelMe."
        ) from None


def _shape(path: Path, drawn: dict[str, Any]) -> shapely.Geometry:
    kind, points = drawn.get("shape_type") or "polygon", np.array(drawn["points"], float)
    if not np.isfinite(points).all():
        raise ValueError("a point is no number")
    if kind == "rectangle":
        return shapely.box(*points.min(0), *points.max(0))
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    require(
        kind in ("polygon", "oriented_rectangle"),
        f"{path} holds a {kind}. Keep only polygons, rectangles and circles.",
    )
    return shapely.Polygon(points)
