"""Scores a model, or another tool's masks, on the labelled pairs of a split."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image

from cdjax import progress
from cdjax.data.splits.labeled import LabeledSplit
from cdjax.errors import require
from cdjax.files import path_within, replacing_all, require_output
from cdjax.imagery.model_input import ModelInput
from cdjax.imagery.pairs import CHANGED, Label, Pair, Pixels
from cdjax.inference.saved import SavedModel
from cdjax.inference.scoring import predict_split
from cdjax.metrics import Tally
from cdjax.reports.charts import precision_recall
from cdjax.reports.pictures import error_map
from cdjax.reports.tables import write_csv
from cdjax.resampling import Blocks, block_side

_CURVE = (0.001, 0.002, 0.005, *(step / 100 for step in range(1, 100)), 0.995, 0.998, 0.999)
_SAMPLES = 8


class Prediction(NamedTuple):
    pair: Pair
    label: Label
    probability: np.ndarray


class Details(NamedTuple):
    """Where to write more than the totals."""

    per_pair: Path | None = None
    curve: Path | None = None
    errors: Path | None = None

    def require_writable(self, inputs: Sequence[Path]) -> None:
        for path, suffixes in zip(self, ((".csv",), (".csv", ".png", ".svg", ".pdf"), ()), strict=True):
            if path:
                require_output(path, inputs, is_folder=not suffixes)
                require(not suffixes or path.suffix in suffixes, f"End {path} in {' or '.join(suffixes)}.")
        named = [path.resolve() for path in self if path]
        require(len(set(named)) == len(named), "Two outputs have the same name. Give each its own.")


def predictions_of_model(
    model: SavedModel, split: LabeledSplit, bands: Sequence[int] | None, scale: float | None
) -> Iterator[Prediction]:
    """By the tiles that training scored its test split on."""
    sampled = split.pairs[:: max(len(split.pairs) // _SAMPLES, 1)]
    fit = ModelInput(
        model.predictor.bands,
        bands,
        scale,
        any(any(pair.outline().has_alpha) for pair in sampled),
        sampled[0].describe(),
    )
    fit.require_range([pair.read() for pair in sampled], f"the {split.name} pairs")
    for note in fit.notes():
        progress.say(note)

    def read(pair: Pair) -> Pixels:
        raw = pair.read()
        return Pixels(*fit(raw), split.encoding.label(raw))

    tiles = predict_split(model.predictor, model.variables, read, split.pairs)
    for pair, its_tiles in itertools.groupby(tiles, lambda tile: tile.pair):
        rows = [list(row) for _, row in itertools.groupby(its_tiles, lambda tile: tile.window.top)]
        label = np.block([[tile.pixels.label for tile in row] for row in rows])
        yield Prediction(pair, label, np.block([[tile.probability for tile in row] for row in rows]))


def predictions_of_masks(masks: LabeledSplit, split: LabeledSplit) -> Iterator[Prediction]:
    """A mask's nodata counts as unchanged, so that every tool is scored on the same pixels."""
    for mask, pair in progress.track(zip(masks.pairs, split.pairs, strict=True), "Scoring", len(split.pairs)):
        changed = masks.encoding.label(mask.read()) == CHANGED
        yield Prediction(pair, split.encoding.label(pair.read()), changed.astype(np.float32))


def score(
    predictions: Iterable[Prediction], split: LabeledSplit, threshold: float, details: Details
) -> dict[str, Any]:
    """The scores of all pixels together, and the number of pairs."""
    total, rows = Tally([threshold, *(_CURVE if details.curve else ())]), []
    blocks, side = (
        Blocks([threshold]),
        block_side(split.pairs, lambda pair: pair.window[2:] if pair.window else pair.outline()[:2]),
    )
    with replacing_all() as stage:
        for scene, pieces in itertools.groupby(predictions, lambda each: each.pair.scene):
            tally = Tally([threshold])
            for pair, label, probability in pieces:
                total.add(probability, label)
                tally.add(probability, label)
                blocks.add_part(pair, (0, 0), side, probability, label)
                if details.errors:
                    picture = PIL.Image.fromarray(error_map(label, probability > threshold))
                    picture.save(stage(path_within(details.errors, f"{pair.name}.png")))
            rows.append({"pair": scene, **tally.at(threshold).scores()})
        if details.per_pair:
            write_csv(stage(details.per_pair), rows)
        if details.curve:
            points = [{"threshold": each, **total.at(each).scores()} for each in total.thresholds]
            if details.curve.suffix == ".csv":
                write_csv(stage(details.curve), points)
            else:
                precision_recall(points, threshold).savefig(stage(details.curve), dpi=180)
    return {**blocks.scores(threshold), "pairs": len(rows)}
