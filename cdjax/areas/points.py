"""The file of sample points, whose column `reference` the user fills in."""

import contextlib
import hashlib
import json
import re
import sqlite3
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from cdjax.areas.maps import ChangeMap
from cdjax.errors import UserError, name_some, require
from cdjax.files import replacing, require_version, write_text
from cdjax.imagery.classes import canonical
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.provenance import SAMPLE_LAYER
from cdjax.outputs.vectors import offer_choices, write_layer

FORMAT_VERSION = 1
REFERENCE, UNSURE = "reference", "unsure"
_STAMP = re.compile(r"v(\d+)-[0-9a-f]{8}")
_BLANK = ("", UNSURE, "?", "-", "na", "n/a", "null")


class Points(NamedTuple):
    layer: polygons.Layer
    places: Float[np.ndarray, "points 2"]
    """The map's columns and rows."""
    answers: list[str]
    stamps: list[str]
    """Empty unless cdjax drew the points."""


def stamps(places: np.ndarray, strata: np.ndarray, pixels: np.ndarray) -> list[str]:
    """What stands in the column `stratum`. It ties a point to its pixel and its map, and betrays neither."""
    of_map = sorted(pixels.tolist())
    keys = (
        repr((place, of_map, int(pixels[its])))
        for place, its in zip(np.floor(places).tolist(), strata, strict=True)
    )
    return [f"v{FORMAT_VERSION}-{hashlib.sha256(key.encode()).hexdigest()[:8]}" for key in keys]


def write_points(path: Path, mapped: ChangeMap, places: np.ndarray, its_stamps: list[str]) -> None:
    fields = {"stratum": np.array(its_stamps, object), REFERENCE: np.full(len(places), None)}
    with replacing(path) as scratch:
        shapes = shapely.points(mapped.grid.to_ground(places))
        write_layer(scratch, SAMPLE_LAYER, shapes, fields, mapped.grid.crs, geometry_type="Point")
        if path.suffix.lower() == ".gpkg":
            choices = {str(value): mapped.name(value) for value in sorted(mapped.values)}
            offer_choices(scratch, SAMPLE_LAYER, REFERENCE, choices | {UNSURE: UNSURE})


def read_points(layer: polygons.Layer, mapped: ChangeMap) -> Points:
    shapes, columns = polygons.in_pixels(layer, mapped.grid, mapped.path)
    texts = {name.casefold(): polygons.texts(column) for name, column in columns.items()}
    require(REFERENCE in texts, f"{layer} has no column `{REFERENCE}`. Add it, with each point's true class.")
    versions = [int(found[1]) for found in map(_STAMP.fullmatch, texts.get("stratum", [])) if found]
    require_version(layer.path, max(versions, default=1), FORMAT_VERSION)
    places = shapely.bounds(shapely.centroid(shapes))[:, :2]
    answers = ["" if (answer := canonical(text)) in _BLANK else answer for text in texts[REFERENCE]]
    return Points(layer, places, answers, texts["stratum"] if versions else [])


def read_own(layer: polygons.Layer, mapped: ChangeMap) -> Points:
    """Points that `write_answer` can fill in."""
    points = read_points(layer, mapped)
    require(
        points.stamps and layer.path.suffix.lower() in (".gpkg", ".geojson"),
        f"{layer} is no sample of cdjax's. Draw one with `cdjax area MAP --sample=300 --out=points.gpkg`.",
    )
    return points


def read_answers(layer: polygons.Layer) -> list[str]:
    """As they were typed. A blank is empty."""
    return [text.strip() for text in polygons.texts(polygons.read_features(layer)[1][REFERENCE])]


def write_answer(layer: polygons.Layer, index: int, answer: str | None) -> None:
    """Changes one cell, and keeps whatever else the user has put in the file."""
    if layer.path.suffix.lower() == ".geojson":
        content = json.loads(layer.path.read_bytes())
        content["features"][index]["properties"][REFERENCE] = answer
        return write_text(layer.path, json.dumps(content, ensure_ascii=False))
    table = '"{}"'.format(layer.name.replace('"', '""'))
    try:
        with contextlib.closing(sqlite3.connect(layer.path)) as file, file:
            for name in (
                "IsEmpty",
                "MinX",
                "MaxX",
                "MinY",
                "MaxY",
            ):  # Named by triggers that do not fire here.
                file.create_function(f"ST_{name}", 1, lambda geometry: None)
            row = f"select rowid from {table} order by rowid limit 1 offset ?"
            file.execute(f"update {table} set {REFERENCE} = ? where rowid = ({row})", (answer, index))
    except sqlite3.Error as error:
        raise UserError(f"Cannot write {layer.path}: {error}. Close it in other programs.") from None


def true_classes(points: Points, mapped: ChangeMap) -> np.ndarray:
    """Each answer as the number of a label, and -1 for a blank. The map must have been read."""
    known = dict.fromkeys(("no", "no change", "false"), 0)
    if len(mapped.values) == 2:
        known |= dict.fromkeys(("1", "yes", "change", "changed", "true"), 1)
    known |= {canonical(mapped.name(value)): number for number, value in enumerate(mapped.values)}
    known |= {str(value): number for number, value in enumerate(mapped.values)} | {"": -1}
    if others := sorted(set(points.answers) - known.keys()):
        choices = ", ".join(f"{value} ({mapped.name(value)})" for value in sorted(mapped.values))
        raise UserError(
            f"The column `{REFERENCE}` of {points.layer} holds {name_some(others)}, "
            f"which is no class of the map. Use {choices}, or leave it blank.",
            "unknown_class",
            points.layer.path,
        )
    return np.array([known[answer] for answer in points.answers], int)
