"""Reads a worksheet: the GeoPackage in which a user draws the tiles that `cdjax suggest` has proposed."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.errors
import shapely

from cdjax.imagery.readers import polygons
from cdjax.runtime import Finding, UserError, require, warning
from cdjax.runtime.files import plain_path, require_version

FORMAT_VERSION = 1
TILES, CHANGE = "tiles", "change"  # These are its layers.
DESCRIPTION = "A worksheet of cdjax suggest"
"""Each layer carries this, so that a worksheet is known under any name."""
SPLITS = ("train", "val", "test")


class Row(NamedTuple):
    footprint: shapely.Geometry
    scene: str | None
    split: str
    is_done: bool
    is_suggested: bool
    """It is false for a tile that the user has drawn."""


def is_worksheet(path: Path) -> bool:
    """Tells whether a file is a worksheet, even a damaged one, which must not pass for a scene's label."""
    if path.suffix.lower() != ".gpkg":
        return False
    with contextlib.suppress(pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
        names = pyogrio.list_layers(plain_path(path))[:, 0].tolist()
        layers = [pyogrio.read_info(plain_path(path), layer=name) for name in names]
        return any(
            DESCRIPTION in (layer["layer_metadata"] or {}).values()
            or {"format_version", "rank"} <= set(layer["fields"])  # The first ones have no description.
            for layer in layers
        )
    return False


def read_rows(path: Path, warnings: list[Finding]) -> tuple[list[Row], str]:
    """Returns a worksheet's tiles, and their CRS."""

    def lacking(part: str) -> UserError:
        cause = f"{path} is a worksheet of `cdjax suggest`, and lacks {part}."
        return UserError(f"{cause} Restore that under its name, or move the file away.", "worksheet", path)

    for name in (TILES, CHANGE):
        if polygons.Layer(path, name) not in polygons.layers(path):
            raise lacking(f"the layer `{name}`")
    footprints, columns, crs = polygons.read_features(layer := polygons.Layer(path, TILES))
    for name in ("done", "split", "scene"):
        if name not in columns:
            raise lacking(f"the column `{name}` in `{TILES}`")
    for name in ("done", "format_version"):
        cause = f"The column `{name}` of {layer} holds text."
        remedy = "Make it a column of whole numbers, with 1 for yes."
        require(name not in columns or columns[name].dtype.kind in "biuf", f"{cause} {remedy}")
    require_version(path, int(np.nanmax([1, *columns.get("format_version", ())])), FORMAT_VERSION)
    done = np.nan_to_num(columns["done"].astype(float)) > 0
    is_ranked = [str(rank) not in ("nan", "None") for rank in columns.get("rank", np.ones(len(footprints)))]
    splits = [str(split or "train").strip().lower() for split in columns["split"]]
    for split in set(splits) - set(SPLITS):
        raise UserError(f"{layer} has the split '{split}'. Use train, val or test.")

    shapes, _, its_crs = polygons.read_features(polygons.Layer(path, CHANGE))
    inspected = shapely.union_all(shapely.make_valid(footprints[done]))
    strays = (~shapely.intersects(inspected, shapes) & ~shapely.is_missing(shapes)).sum()
    if strays and its_crs == crs:
        cause = f"{strays} polygons of {path.name} lie in no tile that is done, and are not used."
        warnings.append(warning("not_done", cause, "Tick `done`.", path))
    rows = map(Row, footprints, columns["scene"], splits, done, is_ranked)
    return [row for row in rows if row.footprint is not None and not row.footprint.is_empty], crs
