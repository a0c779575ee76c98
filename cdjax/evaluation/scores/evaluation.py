"""Scores a model, or another tool's masks, on the labelled pairs of a split."""

import collections
import dataclasses
import os
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cdjax.data import AS_PUBLISHED, OF_EARLIER_RUNS, Arrays, DataSettings, Zoom, rejoined, roots
from cdjax.data.splits.labeled import LabeledSplit, open_split
from cdjax.evaluation.reports.charts import precision_recall
from cdjax.evaluation.reports.pages import write_csv
from cdjax.evaluation.scores.bootstrap import Blocks, block_side
from cdjax.evaluation.scores.counts import ObjectTally, Tally
from cdjax.imagery import BINARY, Classes, Pair, Pixels, files_of, is_marked
from cdjax.imagery.pictures import error_map
from cdjax.imagery.writers.rasters import write_picture
from cdjax.imagery.writers.seals import identity, require_output, require_replaceable, sealing
from cdjax.inference import engine
from cdjax.inference.engine import decided
from cdjax.inference.saved import SavedModel, checked_threshold, load_model, model_folder, on_disk
from cdjax.inference.scenes.sinks import joined
from cdjax.inference.sources import checked_input, pair_source
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.inference.tiles.predictor import Predictor
from cdjax.runtime import devices, require
from cdjax.runtime.files import path_within, read_json

_CURVE = (0.001, 0.002, 0.005, *(step / 100 for step in range(1, 100)), 0.995, 0.998, 0.999)
_LARGEST_PAIR = 4096


class Details(NamedTuple):
    """Says where to write the outputs beyond the total scores."""

    per_pair: Path | None = None
    curve: Path | None = None
    errors: Path | None = None
    overwrite: bool = False

    def require_writable(self, inputs: Sequence[Path]) -> None:
        for path, suffixes in zip(self[:3], ((".csv",), (".csv", ".png", ".svg", ".pdf"), ()), strict=True):
            if path:
                require_output(path, inputs, not suffixes, self.overwrite)
                require(not suffixes or path.suffix in suffixes, f"End {path} in {' or '.join(suffixes)}.")
        named = [path.resolve() for path in self[:3] if path]
        require(len(set(named)) == len(named), "Two outputs have the same name. Give each its own.")

    def error_maps(self, pairs: Sequence[Pair], inputs: Sequence[Pair]) -> dict[Pair, Path]:
        """Checks that no output replaces a file that must be kept, and returns each error map's path."""
        files = files_of(inputs) if any(self[:3]) else []
        self.require_writable(files)
        if not self.errors:
            return {}
        paths = {pair: path_within(self.errors, f"{pair.name}.png") for pair in pairs}
        kept = set(map(identity, files)) - {None}
        for path in paths.values():
            require(identity(path) not in kept, f"{path} is an input. Name another folder for --errors.")
            require_replaceable(path, self.overwrite)
        return paths


def split_to_score(
    root: str,
    keys: dict[str, Any],
    split: str | None,
    workdir: Path | None = None,
    classes: Classes = BINARY,
    arrays: Arrays | None = None,
) -> LabeledSplit:
    """Opens the split to score, with `keys` overriding the config's section `data`.

    The data of the workdir's own run is read and split as that run did. Other labels are read as those of the
    model's `classes`, unless `keys` say what they mean.
    """
    is_binary = bool(keys.get("change_values"))
    if workdir and (workdir / "splits.json").is_file():
        config = read_json(workdir / "config.json", 1)
        if config["data"]["root"] == roots.resolve(root):
            binary = BINARY.keys() | {"class_field": ""} if is_binary and classes else {}
            planned = ("crop_size", "seek_change")
            given = {key: value for key, value in config["data"].items() if key not in planned}
            data: dict[str, Any] = OF_EARLIER_RUNS | given | binary | keys | {"unlabeled_root": ""}
            return open_split(DataSettings(**data), split, config["seed"])
    known: dict[str, Any] = {} if is_binary or "classes" in keys else classes.keys()
    return open_split(DataSettings(root, **AS_PUBLISHED | known | keys), split, arrays=arrays)


def open_both(
    address: str | os.PathLike,
    root: str,
    keys: dict[str, Any],
    split: str | None,
    threshold: float | None,
    bands: Sequence[int],
    arrays: Arrays | None = None,
) -> tuple[SavedModel, LabeledSplit]:
    """Opens a model, and the split to score it on."""
    devices.enable_compile_cache()
    with on_disk(address) as path:
        model = load_model(path)
        if threshold is not None:
            model = dataclasses.replace(model, threshold=checked_threshold(threshold))
        if (trained := model.predictor.bands).is_standardized:
            keys = {"standardize": True, "bands": ",".join(map(str, bands or trained.numbers))} | keys
        workdir = model_folder(path).resolve().parent if arrays is None else None
        return model, split_to_score(root, keys, split, workdir, model.predictor.classes, arrays)


def tile_protocol(predictor: Predictor, flips: bool, scales: Sequence[float]) -> dict[str, Any]:
    zoom = {"downscale": Zoom.of(predictor.zoom).block, "zoom": predictor.zoom}
    return {"size": predictor.tile_size, "overlap": 0, **zoom, "flips": flips, "scales": list(scales)}


def score_model(
    model: SavedModel,
    split: LabeledSplit,
    details: Details,
    bands: Sequence[int] | None,
    scale: float | None,
    flips: bool,
    precision: str,
    scales: Sequence[float],
) -> dict[str, Any]:
    """Scores a model on tiles of the size that training used for its test split."""
    own, classes = model.predictor.classes, split.encoding.classes
    require(
        classes.names in ([], own.names),
        f"The model's classes are {', '.join(own.names) or 'none'}, "
        f"and the labels' are {', '.join(classes.names)}. "
        "Name the same in data.classes, or score binary change with data.change_values.",
    )
    # Against binary labels, a model with classes gives its P(change).
    predictor = dataclasses.replace(model.predictor, gives_classes=bool(classes))
    model = dataclasses.replace(model, predictor=predictor)
    fit = checked_input(split.pairs, f"the {split.name} pairs", model.predictor.bands, bands, scale)

    def read(pair: Pair) -> Pixels:
        raw = pair.read()
        return Pixels(*fit(raw), split.encoding.label(raw))

    size = model.predictor.tile_size
    pairs = list(dict.fromkeys(rejoined(split.pairs, size).values()))  # As in training's own test.
    source, predict = pair_source(pairs, read, size), Ensemble([model], size, flips, precision, scales)
    result = _score(source, predict, model.threshold, details, classes, split.pairs)
    tiles = tile_protocol(model.predictor, flips, scales)
    return result | {"threshold": model.threshold, "tiles": tiles, "split": split.name}


def score_masks(masks: LabeledSplit, split: LabeledSplit, details: Details) -> dict[str, Any]:
    """Scores another tool's masks. Nodata counts as unchanged, so that all tools share the same pixels."""
    mask_of = dict(zip(split.pairs, masks.pairs, strict=True))

    def read(pair: Pair) -> Pixels:
        mask = masks.encoding.label(mask_of[pair].read())
        return Pixels(mask, mask, split.encoding.label(pair.read()))

    def as_probabilities(tiles: Iterator[engine.Tile]) -> Generator[Any, None, None]:
        for tile in tiles:
            mask = tile.dates[0][0]
            by_class = [mask == number for number in range(1, len(classes) + 1)]
            yield tile, np.array([is_marked(mask), *by_class] if classes else is_marked(mask), np.float32)

    source, classes = pair_source(split.pairs, read, _LARGEST_PAIR), split.encoding.classes
    result = _score(source, as_probabilities, 0.5, details, classes, [*split.pairs, *masks.pairs])
    return result | {"split": split.name}


def _score(
    source: engine.Source[Pair],
    predict: engine.TilePredictor,
    threshold: float,
    details: Details,
    classes: Classes,
    inputs: Sequence[Pair],
) -> dict[str, Any]:
    """Returns the scores of all pixels together, and the number of pairs."""
    error_maps = details.error_maps(source.pairs, inputs)
    total = Tally([threshold, *(_CURVE if details.curve else ())], classes)
    blocks, objects = Blocks([threshold], classes), ObjectTally()
    side = block_side(source.pairs, lambda pair: pair.window[2:] if pair.window else pair.header()[:2])
    by_scene: dict[str, Tally] = collections.defaultdict(lambda: Tally([threshold], classes))

    def sink(pair: Pair, tiles: engine.Predictions) -> None:
        parts = list(tiles)
        label = joined((tile.window, tile.label) for tile, _ in parts)
        probability = joined((tile.window, values) for tile, values in parts)
        total.add(probability, label)
        by_scene[pair.scene].add(probability, label)
        blocks.add_part(pair, (0, 0), side, probability, label)
        objects.add(pair, label, predicted := decided(probability, threshold))
        if error_maps:
            write_picture(stage(error_maps[pair]), error_map(label, predicted))

    with sealing(details.overwrite) as stage:
        engine.run(source, predict, sink)
        if details.per_pair:
            rows = [{"pair": scene, **tally.at(threshold).scores()} for scene, tally in by_scene.items()]
            write_csv(stage(details.per_pair), rows)
        if details.curve:
            points = [{"threshold": each, **total.at(each).scores()} for each in total.thresholds]
            if details.curve.suffix == ".csv":
                write_csv(stage(details.curve), points)
            else:
                precision_recall(points, threshold).savefig(stage(details.curve), dpi=180)
    return {**blocks.scores(threshold), "objects": objects.scores(), "pairs": len(by_scene)}
