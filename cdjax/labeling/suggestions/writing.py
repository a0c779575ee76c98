"""Writes suggestions as a list, as a GeoPackage to draw in, and as a sheet of pictures."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio.warp
import shapely
from rasterio.crs import CRS

from cdjax.data.discovery import marks, worksheets
from cdjax.evaluation.reports import pages
from cdjax.imagery import Bands, FilePair, Grid, pictures
from cdjax.imagery.writers.seals import require_output, sealing
from cdjax.imagery.writers.vectors import offer_choices, write_layer
from cdjax.labeling.embedding import pictures_of
from cdjax.runtime import progress, require
from cdjax.runtime.files import replacing_all, write_json, write_utf8

Chosen = Sequence[tuple[FilePair, str]]
"""Each chosen tile comes with its split, and the best is first."""


class Suggestion(NamedTuple):
    name: str
    """This is the pair's name, with "@TOP,LEFT" for a tile of a larger scene."""
    split: str


def require_possible(
    out: Sequence[Path], tiles: Sequence[FilePair], lists: Sequence[Path], overwrite: bool
) -> None:
    kinds = [path.suffix.lower() for path in out]
    require(len(set(kinds)) == len(out), "Two outputs are of one kind. Give one of each.")
    for path, kind in zip(out, kinds, strict=True):
        require(kind in (".txt", ".gpkg", ".html"), f"--out is {path}. End it in .txt, .gpkg or .html.")
        require_output(path, lists, overwrite=overwrite)
    if ".gpkg" in kinds:
        for tile in {tile.scene: tile for tile in tiles}.values():
            require(tile.grid().crs, f"{tile.before} is not georeferenced. Ask for .txt or .html instead.")


def write(
    out: Sequence[Path], root: str, chosen: Chosen, bands: Bands, classes: Sequence[str], overwrite: bool
) -> None:
    by_kind, folder = {path.suffix.lower(): path for path in out}, Path(root)
    drawn = [(tile.scene, tile.window, split) for tile, split in chosen if split != "train"]
    with replacing_all() as update, sealing(overwrite) as stage:
        if path := by_kind.get(".html"):
            write_utf8(stage(path), _sheet(folder.name, chosen, bands))
        if path := by_kind.get(".txt"):
            write_utf8(stage(path), "".join(f"{tile.name}\n" for tile, _ in chosen))
        if path := by_kind.get(".gpkg"):
            _write_worksheet(stage(path), chosen, classes)
            if not path.resolve().is_relative_to(folder):
                progress.say(f"Move {path.name} into {folder} before you train.")
        elif drawn and ".txt" in by_kind:
            record = folder / marks.HELD_OUT_FILE
            held_out = [*marks.read_held_out(record), *drawn]
            write_json(update(record), {"format_version": marks.FORMAT_VERSION, "held_out": held_out})
            progress.say(
                f"The last {len(drawn)} are drawn at random for val and test. {record} tells training so."
            )


def _sheet(title: str, chosen: Chosen, bands: Bands) -> str:
    def dates(tile: FilePair) -> list[str]:
        both = pictures_of(tile.without_label().read(), bands)
        return [pictures.embedded(each, "jpeg", 512) for each in both]

    tiles = [(tile.name, split, dates(tile)) for tile, split in chosen]
    return pages.render("labeling/suggestions/sheet.html", title=title, tiles=tiles)


def _write_worksheet(path: Path, chosen: Chosen, classes: Sequence[str]) -> None:
    grids = [tile.grid().cut(tile.window) if tile.window else tile.grid() for tile, _ in chosen]
    crs = grids[0].crs
    columns = {
        "rank": np.arange(len(chosen), dtype=np.int32) + 1,
        "done": np.zeros(len(chosen), bool),
        "split": np.array([split for _, split in chosen], object),
        "scene": np.array([tile.scene for tile, _ in chosen], object),
        "format_version": np.full(len(chosen), worksheets.FORMAT_VERSION, np.int32),
    }
    marked: dict = {"layer_options": {"DESCRIPTION": worksheets.DESCRIPTION}}
    footprints = np.array([_footprint(grid, crs) for grid in grids])
    write_layer(path, worksheets.TILES, footprints, columns, crs, **marked)
    empty = np.array([], object)
    write_layer(path, worksheets.CHANGE, empty, {"class": empty} if classes else {}, crs, **marked)
    if classes:
        offer_choices(path, worksheets.CHANGE, "class", {name: name for name in classes})


def _footprint(tile: Grid, crs: CRS | None) -> shapely.Geometry:
    ground = tile.to_ground(shapely.get_coordinates(shapely.box(0, 0, tile.width, tile.height)))
    return shapely.Polygon(np.column_stack(rasterio.warp.transform(tile.crs, crs, *ground.T)))
