"""Makes a pair from each role's file. A file of polygons may serve several roles with its layers."""

from pathlib import Path

from cdjax.data.discovery import words
from cdjax.errors import require, unknown
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.labels import ClassMaps, Source
from cdjax.imagery.readers import polygons

Files = dict[str, tuple[Path, str | None]]
"""By role, with the name of a layer where one was given."""


def make_pair(scene: str, files: Files) -> FilePair:
    sources = _sources(files)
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


def _sources(files: Files) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for role, (path, name) in files.items():
        if not polygons.kind_of(path):
            sources[role] = path
            continue
        layers = {layer.name: layer for layer in polygons.layers(path)}
        if name and name not in layers:
            raise unknown(f"layer of {path}:", name, layers)
        side_roles = {
            each: its for each in layers if (its := words.role_of(each)) in (words.UNCHANGED, words.INSPECTED)
        }
        candidates = [name] if name else list(layers)
        if len(candidates) > 1:
            fitting = [each for each in layers if words.role_of(each) == role]
            candidates = fitting or [each for each in layers if each not in side_roles]
        require(
            len(candidates) == 1,
            f"{path} has the layers {', '.join(layers)}. Name one, "
            f"as in --config.data.{role}={path.name}:LAYER.",
        )
        sources[role] = layers[candidates[0]]
        if role == words.LABEL:
            sources |= {
                its: layers[each]
                for each, its in side_roles.items()
                if its not in files and each != candidates[0]
            }
    return sources
