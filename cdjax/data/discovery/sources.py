"""Makes a pair from each role's file. A file of polygons may serve several roles with its layers."""

import functools
import itertools
from collections.abc import Container
from pathlib import Path

import shapely

from cdjax.data.discovery import words
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels import ClassMaps, Source
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.polygons import Layer
from cdjax.runtime.errors import name_some, require
from cdjax.runtime.findings import Finding, warning

Files = dict[str, tuple[Path, str | None]]
"""By role, with the name of a layer where one was given."""


def make_pair(scene: str, files: Files, notes: list[Finding]) -> FilePair:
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
    return FilePair(
        scene=scene,
        labeled=words.LABEL in sources,
        before=files[words.BEFORE][0],
        after=files[words.AFTER][0],
        label=sources.get(words.LABEL),
        unchanged=sources.get(words.UNCHANGED),
        inspected=sources.get(words.INSPECTED),
    )


@functools.lru_cache(maxsize=64)
def _layers(path: Path, name: str | None, role: str, stamp: tuple) -> tuple[dict[str, Layer], list[Finding]]:
    """Returns the layer for that role, and for a label also its file's inspected and unchanged areas."""
    require(polygons.kind_of(path) != polygons.COCO, coco_is_not_read(path))
    names = [layer.name for layer in polygons.layers(path)]
    sides = {
        each: its for each in names if (its := words.role_of(each)) in (words.UNCHANGED, words.INSPECTED)
    }
    if name:
        chosen = polygons.named_layer(path, name)
    else:
        first, *more = names if len(names) == 1 else _choose(path, names, role, sides)
        chosen = Layer(path, first, tuple(more))
    by_role, rest = {role: chosen}, [each for each in names if each not in (chosen.name, *chosen.more)]
    if role != words.LABEL:
        return by_role, []
    for side in dict.fromkeys(sides[each] for each in rest if each in sides):
        first, *more = (each for each in rest if sides.get(each) == side)
        by_role[side] = Layer(path, first, tuple(more))
    if name or not (unused := [each for each in rest if each not in sides]):
        return by_role, []
    cause = f"These layers of {path.name} are not used: {name_some(unused)}."
    remedy = f"If they mark change too, list them, as in --config.data.label='{path.name}:LAYER,LAYER'."
    return by_role, [warning("unused_layers", cause, remedy, path)]


def coco_is_not_read(file: object) -> str:
    return f"{file} is in COCO's format, which is not read. Export the labels as masks, or for LabelMe."


def _choose(path: Path, names: list[str], role: str, sides: Container[str]) -> list[str]:
    """Returns the one layer whose name says that role, or the only other, or the folders of one drawing."""
    fitting = [each for each in names if words.role_of(each) == role and not words.is_other_mask(each)]
    others = [each for each in names if each not in sides and not words.is_other_mask(each)]
    if role == words.LABEL and path.suffix.lower() in (".kml", ".kmz"):
        drawn = {each: polygons.read_features(Layer(path, each))[0] for each in others}
        drawn = {each: shapes for each, shapes in drawn.items() if (shapely.area(shapes) > 0).any()}
        # A folder of districts or the like lies around the change.
        if drawn and not any(
            shapely.STRtree(inner).query(outer, "contains").size
            for inner, outer in itertools.permutations(drawn.values(), 2)
        ):
            return list(drawn)
    candidates = fitting or others
    are_namesakes = len({each.rpartition("/")[2] for each in candidates}) == 1
    require(names, f"{path} holds no shapes. Export it again from your GIS.")
    require(
        are_namesakes,
        f"{path} has the layers {', '.join(names)}. Name one or several, "
        f"as in --config.data.{role}='{path.name}:LAYER,LAYER'.",
    )
    return candidates
