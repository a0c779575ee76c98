"""Makes a pair from each role's file. A file of polygons may serve several roles with its layers."""

import functools
import itertools
from collections.abc import Container
from pathlib import Path
from typing import Any

import shapely

from cdjax.data.discovery import words
from cdjax.imagery import FilePair, Layer
from cdjax.imagery.labels.reading import ClassMaps, Source
from cdjax.imagery.readers import polygons
from cdjax.runtime import Finding, name_some, require, warning


def make_pair(scene: str, files: dict[str, tuple[Path, str | None]], notes: list[Finding]) -> FilePair:
    """Makes a pair from each role's file, and the name of its layer where one was given."""
    sources: dict[str, Source] = {}
    for role, (path, name) in files.items():
        if polygons.kind_of(path):
            by_role, its_notes = _layers(path, name, role, polygons.modified(path))
            sources |= {its: layer for its, layer in by_role.items() if its == role or its not in files}
            notes += its_notes
        else:
            sources[role] = path
    if words.LABEL not in files and all(role in files for role in words.CLASS_MAPS):
        sources[words.LABEL] = ClassMaps(*(files[role][0] for role in words.CLASS_MAPS))
    fields: dict[str, Any] = {role: sources.get(role) for role in (words.LABEL, *words.COVERAGE)}
    fields |= {date: files[date][0] for date in words.DATES}
    return FilePair(scene=scene, labeled=words.LABEL in sources, **fields)


@functools.lru_cache(maxsize=64)
def _layers(path: Path, name: str | None, role: str, stamp: tuple) -> tuple[dict[str, Layer], list[Finding]]:
    """Returns the layer for that role, and for a label also its file's inspected and unchanged areas."""
    require(polygons.kind_of(path) != polygons.COCO, coco_is_not_read(path))
    names = [layer.name for layer in polygons.layers(path)]
    coverage = {each: its for each in names if (its := words.role_of(each)) in words.COVERAGE}
    if name:
        chosen = polygons.named_layer(path, name)
    else:
        first, *more = names if len(names) == 1 else _choose(path, names, role, coverage)
        chosen = Layer(path, first, tuple(more))
    by_role, rest = {role: chosen}, [each for each in names if each not in (chosen.name, *chosen.more)]
    if role != words.LABEL:
        return by_role, []
    for its in dict.fromkeys(coverage[each] for each in rest if each in coverage):
        first, *more = (each for each in rest if coverage.get(each) == its)
        by_role[its] = Layer(path, first, tuple(more))
    if name or not (unused := [each for each in rest if each not in coverage]):
        return by_role, []
    cause = f"These layers of {path.name} are not used: {name_some(unused)}."
    remedy = f"If they mark change too, list them, as in --config.data.label='{path.name}:LAYER,LAYER'."
    return by_role, [warning("unused_layers", cause, remedy, path)]


def coco_is_not_read(file: object) -> str:
    return f"{file} is in COCO's format, which is not read. Export the labels as masks, or for LabelMe."


def _choose(path: Path, names: list[str], role: str, coverage: Container[str]) -> list[str]:
    """Chooses among a file's layers the one whose name says that role, or else the only candidate.

    The folders of one KML drawing count together, as do layers of one name in the folders of a zip.
    """
    fitting = [each for each in names if words.role_of(each) == role and not words.is_other_mask(each)]
    others = [each for each in names if each not in coverage and not words.is_other_mask(each)]
    if role == words.LABEL and path.suffix.lower() in (".kml", ".kmz"):
        drawn = {each: polygons.read_features(Layer(path, each))[0] for each in others}
        drawn = {each: shapes for each, shapes in drawn.items() if (shapely.area(shapes) > 0).any()}
        # If one folder's shapes lie around another's, it holds districts or the like, and no change.
        pairs = itertools.permutations(drawn.values(), 2)
        if drawn and not any(shapely.STRtree(inner).query(outer, "contains").size for inner, outer in pairs):
            return list(drawn)
    require(names, f"{path} holds no shapes. Export it again from your GIS.")
    candidates = fitting or others
    are_namesakes = len({each.rpartition("/")[2] for each in candidates}) == 1
    remedy = f"Name one or several, as in --config.data.{role}='{path.name}:LAYER,LAYER'."
    require(are_namesakes, f"{path} has the layers {', '.join(names)}. {remedy}")
    return candidates
