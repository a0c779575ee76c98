"""Keeps the file of sample points, whose column `reference` the user fills in, and checks it for bias."""

import contextlib
import hashlib
import itertools
import json
import re
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import rasterio.warp
import scipy.stats
import shapely
from etils import epy
from jaxtyping import Float

from cdjax.data.answers import NO_WORDS, UNSURE, YES_WORDS
from cdjax.evaluation.areas.counting import Counts
from cdjax.evaluation.areas.estimating import UNKNOWN, Sample
from cdjax.evaluation.areas.maps import CLASS_OF, RINGS, ChangeMap, centres_of, merged
from cdjax.imagery import IGNORED, UNCHANGED, canonical, misses
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.provenance import SAMPLE_LAYER
from cdjax.imagery.writers.seals import require_replaceable, sealing
from cdjax.imagery.writers.vectors import offer_choices, write_layer
from cdjax.runtime import Finding, UserError, name_some, require, warning
from cdjax.runtime.files import replacing, require_version, write_text, writing

FORMAT_VERSION = 1
REFERENCE, STRATUM = "reference", "stratum"
_STAMP = re.compile(r"v(\d+)-[0-9a-f]{8}")
_SPELLINGS = dict.fromkeys(("na", "null"), "") | dict.fromkeys(("?", "-", "n/a"), UNSURE)
_BLANK = -2
_CHANCE_OF_CROWDING = 1e-5


class Points(NamedTuple):
    layer: polygons.Layer
    places: Float[np.ndarray, "points 2"]
    """Each place is a column and a row of the map."""
    answers: list[str]
    stamps: list[str]
    """The list is empty unless cdjax drew the points."""

    def copies(self) -> list[list[int]]:
        """Returns the rows of each distinct point, in the file's order. Merged files repeat points."""
        places = np.floor(self.places) if self.stamps else self.places.round(2)
        return list(epy.groupby(range(len(places)), key=lambda row: tuple(places[row])).values())


def stamps(places: np.ndarray, strata: np.ndarray, pixels: np.ndarray) -> list[str]:
    """Returns the column `stratum`: hashes that tie each point to its pixel and map, and hide its class."""
    of_map, sizes = sorted(pixels.tolist()), pixels[strata].astype(int).tolist()
    keys = (repr((place, of_map, size)) for place, size in zip(np.floor(places).tolist(), sizes, strict=True))
    return [f"v{FORMAT_VERSION}-{hashlib.sha256(key.encode()).hexdigest()[:8]}" for key in keys]


def write_points(
    path: Path, mapped: ChangeMap, places: np.ndarray, its_stamps: list[str], overwrite: bool
) -> None:
    fields = {STRATUM: np.array(its_stamps, object), REFERENCE: np.full(len(places), None)}
    with sealing(overwrite) as stage:
        scratch = stage(path)
        shapes = shapely.points(mapped.grid.to_ground(places))
        write_layer(scratch, SAMPLE_LAYER, shapes, fields, mapped.grid.crs, geometry_type="Point")
        if path.suffix.lower() == ".gpkg":
            choices = {str(value): name for value, name in mapped.legend.names.items()}
            offer_choices(scratch, SAMPLE_LAYER, REFERENCE, choices | {UNSURE: UNSURE})


def read_points(layer: polygons.Layer, mapped: ChangeMap) -> Points:
    shapes, columns = polygons.in_pixels(layer, mapped.grid, mapped.path)
    texts = {name.casefold(): polygons.texts(column) for name, column in columns.items()}
    require(REFERENCE in texts, f"{layer} has no column `{REFERENCE}`. Add it, with each point's true class.")
    versions = [int(found[1]) for found in map(_STAMP.fullmatch, texts.get(STRATUM, [])) if found]
    require_version(layer.path, max(versions, default=1), FORMAT_VERSION)
    answers = [_SPELLINGS.get(answer, answer) for answer in map(canonical, texts[REFERENCE])]
    return Points(layer, centres_of(shapes), answers, texts[STRATUM] if versions else [])


def read_own(layer: polygons.Layer, mapped: ChangeMap) -> Points:
    """Reads points that cdjax drew, in a format that `write_answer` can fill in."""
    points = read_points(layer, mapped)
    cause = f"{layer} is no sample of cdjax's."
    remedy = "Draw one with `cdjax area MAP --sample=300 --out=points.gpkg`."
    require(points.stamps and layer.path.suffix.lower() in (".gpkg", ".geojson"), f"{cause} {remedy}")
    return points


def add_points(layer: polygons.Layer, mapped: ChangeMap, places: np.ndarray, its_stamps: list[str]) -> None:
    """Appends unanswered points, and keeps whatever the user has put in the file."""
    require_replaceable(layer.path, overwrite=True)  # A GIS must not have it open.
    _, columns, crs = polygons.read_features(layer)
    xs, ys = rasterio.warp.transform(mapped.grid.crs, crs, *mapped.grid.to_ground(places).T)
    column = _spelling(columns, STRATUM)
    with _editing(layer) as (path, features):
        if features is not None:
            for x, y, stamp in zip(xs, ys, its_stamps, strict=True):
                cells = dict.fromkeys(columns) | {column: stamp}
                point = {"type": "Point", "coordinates": [x, y]}
                features.append({"type": "Feature", "properties": cells, "geometry": point})
            return
        with replacing(path) as scratch:
            shutil.copy(path, scratch)
            shapes, fields = shapely.points(xs, ys), {column: np.array(its_stamps, object)}
            count = len(columns[column])
            write_layer(scratch, layer.name, shapes, fields, None, count, geometry_type="Point")


def write_answer(layer: polygons.Layer, index: int, answer: str | None, stamp: str | None = None) -> None:
    """Changes one cell, and keeps whatever else the user has put in the file.

    It refuses if that row no longer has the `stamp`.
    """
    with _editing(layer) as (_, features):
        if features is None:
            is_there = _update(layer, index, answer, stamp)
        else:
            rows = [each["properties"] or {} for each in features]
            is_there = index < len(rows) and stamp in (None, rows[index].get(_spelling(rows[index], STRATUM)))
            if is_there:
                rows[index][_spelling(itertools.chain(*rows), REFERENCE)] = answer
        require(is_there, f"{layer} has changed meanwhile, so nothing was saved. Reload the page.")


@contextlib.contextmanager
def _editing(layer: polygons.Layer) -> Iterator[tuple[Path, list[dict] | None]]:
    """Locks the file, and yields its path and, for GeoJSON, its features, which it then saves."""
    path = layer.path.resolve()
    with writing(path), filelock.FileLock(path.with_name(f".{path.name}.lock"), mode=0o666):
        if layer.path.suffix.lower() != ".geojson":
            yield path, None
            return
        try:
            content = json.loads(path.read_bytes())
        except ValueError as error:  # GDAL forgives more.
            raise UserError(f"{path} is no valid JSON ({error}). Export it again from your GIS.") from None
        content.pop("bbox", None)
        yield path, content["features"]
        write_text(path, json.dumps(content, ensure_ascii=False))


def _update(layer: polygons.Layer, index: int, answer: str | None, stamp: str | None) -> bool:
    """Writes an answer into a GeoPackage, and tells whether its row was there."""
    table = '"{}"'.format(layer.name.replace('"', '""'))
    try:
        with contextlib.closing(sqlite3.connect(layer.path)) as file, file:
            for name in ("IsEmpty", "MinX", "MaxX", "MinY", "MaxY"):  # Triggers name them, and do not fire.
                file.create_function(f"ST_{name}", 1, lambda geometry: None)
            kinds = {row[1].casefold(): row[2].upper() for row in file.execute(f"pragma table_info({table})")}
            require(  # GDAL would read it as 0.
                answer != UNSURE or kinds.get(REFERENCE, "").startswith("TEXT"),
                f"The column `{REFERENCE}` of {layer} takes only numbers. Make it text, to answer {UNSURE}.",
            )
            row = f"rowid = (select rowid from {table} order by rowid limit 1 offset ?)"
            update = f"update {table} set {REFERENCE} = ? where {row} and {STRATUM} = coalesce(?, {STRATUM})"
            return file.execute(update, (answer, index, stamp)).rowcount > 0
    except sqlite3.Error as error:
        raise UserError(f"Cannot write {layer.path}: {error}. Close it in other programs.") from None


def _spelling(columns: Iterable[str], name: str) -> str:
    return next((each for each in columns if each.casefold() == name), name)


class Checked(NamedTuple):
    sample: Sample
    places: Float[np.ndarray, "points 2"]
    counts: Counts
    """These are counted by the sample's strata, which may be just the classes."""
    tally: dict[str, int]
    """The tally says how many points are used, blank and outside."""


def check(points: Points, mapped: ChangeMap, counts: Counts, found: list[Finding]) -> Checked:
    layer = points.layer
    if (counts.at_places == IGNORED).all():
        raise misses(layer, mapped.path)
    firsts, truth = _distinct(points, mapped, found)
    if not _has_rings(points, firsts, mapped, counts, found):
        areas, pixels = merged(counts.areas), merged(counts.pixels)
        counts = Counts(areas, pixels, CLASS_OF[counts.at_places], counts.objects)
    strata, is_answered = counts.at_places[firsts], truth >= 0
    require(is_answered.any(), f"No point of {layer} is answered. Fill in its column `{REFERENCE}`.")
    blank, outside = int((~is_answered).sum()), int((is_answered & (strata == IGNORED)).sum())
    used = np.bincount(strata[is_answered], minlength=256)[:IGNORED]
    lacking = np.unique(CLASS_OF[np.flatnonzero(used < np.minimum(counts.pixels[:IGNORED], 2))])
    names = name_some([mapped.legend.names[mapped.values[number]] for number in lacking])
    cause = f"{layer} has too few answered points where the map says {names} ({blank} are blank)."
    require(not names, f"{cause} Answer more.")

    # The order of cdjax's points is random, so those up to the last answer are a sample too.
    reached = np.flatnonzero(truth != _BLANK)[-1] + 1 if points.stamps else len(truth)
    is_kept = (np.arange(len(truth)) < reached) & (strata != IGNORED)
    if waiting := len(truth) - reached:
        cause = f"The last {waiting} of {len(truth)} points are not answered yet, and are left out."
        found.append(warning("blank_points", cause, "Answer them to narrow the intervals.", layer.path))
    if unsure := (is_kept & ~is_answered).sum():
        cause = f"{unsure} of {len(truth)} points are blank or unsure, so the intervals allow for any answer."
        found.append(warning("blank_points", cause, "Answer them to narrow those.", layer.path))
    if outside:
        found.append(warning("outside", f"{outside} points lie where the map has no data, and are left out."))
    areas = np.append(counts.areas[0, :IGNORED], 0)
    sample = Sample(areas, strata[is_kept], np.maximum(truth[is_kept], UNKNOWN))
    tally = {"used": int(used.sum()), "blank": blank, "outside": outside}
    return Checked(sample, points.places[firsts][is_kept], counts, tally)


def require_drawn_from(points: Points, mapped: ChangeMap, strata: np.ndarray, pixels: np.ndarray) -> None:
    cause = f"Points of {points.layer} were moved or added, or are of another map than {mapped.path}."
    remedy = "Give their own map, or draw a new sample."
    require(points.stamps == stamps(points.places, strata, pixels), f"{cause} {remedy}")


def _distinct(points: Points, mapped: ChangeMap, found: list[Finding]) -> tuple[list[int], np.ndarray]:
    """Returns the first row of each point, and its true class. Copies that disagree make it unknown."""
    given, copies = _true_classes(points, mapped), points.copies()
    answers = [{given[row] for row in rows} for rows in copies]
    truth = [max(each) if len(each - {UNKNOWN, _BLANK}) < 2 else UNKNOWN for each in answers]
    if repeats := len(given) - len(copies):
        cause = f"{repeats} rows of {points.layer} repeat a point, which counts once."
        found.append(warning("repeated_points", cause, "Where its answers differ, it counts as unsure."))
    return [rows[0] for rows in copies], np.array(truth, int)


def _true_classes(points: Points, mapped: ChangeMap) -> list[int]:
    """Returns each answer as the number of a label."""
    names = mapped.legend.names
    known = dict.fromkeys(NO_WORDS, 0)
    if len(names) == 2:
        known |= dict.fromkeys(YES_WORDS, 1)
    if set(points.answers) & set(map(str, mapped.values[1:])):  # Or else 0 and 1 may stand for 1 and 2.
        known["0"] = 0
    known |= {canonical(name): number for number, name in enumerate(names.values())}
    known |= {str(value): number for number, value in enumerate(names)} | {"": _BLANK, UNSURE: UNKNOWN}
    if others := sorted(set(points.answers) - known.keys()):
        choices = ", ".join(f"{value} ({name})" for value, name in names.items())
        raise UserError(
            f"The column `{REFERENCE}` of {points.layer} holds {name_some(others)}, "
            f"which is no class of the map. Use {choices}, or leave it blank.",
            "unknown_class",
            points.layer.path,
        )
    return [known[answer] for answer in points.answers]


def _has_rings(
    points: Points, firsts: list[int], mapped: ChangeMap, counts: Counts, found: list[Finding]
) -> bool:
    """Tells whether the points were drawn within `RINGS` too, or just within each class."""
    strata, pixels = counts.at_places, counts.pixels
    if points.stamps:
        # A map has no rings while its unchanged ground is taken for a class.
        if points.stamps == stamps(points.places, strata, pixels):
            return True
        require_drawn_from(points, mapped, CLASS_OF[strata], merged(pixels))
        return False
    near, unmarked = list(RINGS), [UNCHANGED, *RINGS]
    expected = pixels[near].sum() / max(pixels[unmarked].sum(), 1)
    hits, tries = (np.isin(strata[firsts], each).sum() for each in (near, unmarked))
    if scipy.stats.binom.sf(hits - 1, tries, expected) > _CHANCE_OF_CROWDING:
        return False
    cause = f"The points of {points.layer} crowd beside mapped change"
    are_centred = np.allclose(points.places % 1, 0.5, atol=0.01)
    require(are_centred, f"{cause}, which would bias the areas. Draw a sample with --sample.")
    remedy = "If they were picked by hand, draw a sample with --sample."
    found.append(warning("not_random", f"{cause}, as those of cdjax do, and are weighed as such.", remedy))
    return True
