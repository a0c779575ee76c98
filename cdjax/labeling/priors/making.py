"""Makes a folder of priors from a data folder, and scores them against drawn labels."""

import dataclasses
import itertools
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from cdjax.data import DataSettings, SourceSettings, open_layout
from cdjax.data.checks.summary import examine
from cdjax.data.prior_files import FORMAT_VERSION, RECORD, PriorFolder, ScenePrior, fingerprint, write_prior
from cdjax.data.splits.choosing import cut_tiles
from cdjax.data.splits.labeled import open_split
from cdjax.evaluation.scores.counts import Tally
from cdjax.imagery import CHANGED, IGNORED, Bands, FilePair, Pair, Window, is_marked
from cdjax.imagery.writers.seals import require_output
from cdjax.inference import engine
from cdjax.inference.engine import Tile
from cdjax.labeling.priors.rules import RULES, Source, overlay
from cdjax.labeling.priors.sources import Coco, LabelImages, Sam, Superpixels, Text
from cdjax.runtime import UserError, devices, progress, require
from cdjax.runtime.files import read_json, write_json
from cdjax.version import __version__

_OF_READING = (
    *("before", "after", "aoi", "nodata", "keep_clouds", "keep_collars", "align"),
    *("before_scale", "after_scale", "before_offset", "after_offset"),
)
"""These keys of `data`, and its bands, change the pixels that a prior is made from."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A recipe holds the flags of `cdjax priors`. Empty ones take their default."""

    sam: bool = False
    query: str = ""
    background: str = ""
    masks: str = ""
    model: str = ""
    rule: str = ""
    threshold: float | None = None
    dinov2: bool = False

    def open_source(self) -> Source:
        cause = "--dinov2, --sam, --query and --masks each name a source."
        remedy = "Give one of them."
        require(sum(map(bool, (self.sam, self.query, self.masks, self.dinov2))) <= 1, f"{cause} {remedy}")
        cause = "--model goes with --sam or --query, or --dinov2."
        require(self.sam or self.query or self.dinov2 or not self.model, f"{cause} Add one.")
        if self.sam:
            return Sam(self.model)
        if self.query:
            return Text(self.model, self.query, self.background)
        if self.masks:
            path = Path(self.masks)
            remedy = "Give --masks a COCO file or a folder of label images."
            require(path.exists(), f"There is no {path}. {remedy}")
            return LabelImages(path) if path.is_dir() else Coco(path)
        return Superpixels(self.dinov2, self.model)

    def completed(self, source: Source) -> "Recipe":
        rule = self.rule or next(iter(source.rules))
        choices = ", ".join(source.rules)
        require(rule in source.rules, f"--rule is '{rule}'. For this source, choose from: {choices}.")
        threshold = source.rules[rule] if self.threshold is None else self.threshold
        remedy = "Give an IoU from 0, or degrees up to 180."
        require(0 <= threshold <= 180, f"--threshold is {threshold}. {remedy}")
        background = self.background if self.query else ""
        return dataclasses.replace(self, rule=rule, threshold=threshold, background=background)


def make_priors(settings: SourceSettings, recipe: Recipe, out: Path) -> tuple[int, bool]:
    """Makes the missing priors, without opening a label. Returns the count, and whether any has change."""
    layout = open_layout(settings)
    require(not layout.is_prepared, f"{layout.root} is prepared data. Name the folder that it was made from.")
    require_output(out, [Path(layout.root)], is_folder=True)
    pairs = {
        pair.scene: dataclasses.replace(pair, labeled=False, window=None)
        for pair in itertools.chain(*layout.splits.values())
    }
    devices.enable_compile_cache()
    source = recipe.open_source()
    recipe, folder = recipe.completed(source), PriorFolder(out)
    record = {"root": layout.root, "bands": settings.bands, **dataclasses.asdict(recipe)}
    reading = {f"data.{key}": str(getattr(settings, key)) for key in _OF_READING}
    _require_same(out, record, reading)

    summary = examine({"train": cut_tiles(list(pairs.values()), None)}, settings)
    for problem in (*summary.errors, *summary.refused):
        raise UserError(str(problem))
    cause = f"The two dates are the same image in every pair of {layout.root}, so priors would mark nothing."
    require(summary.differing_pairs, f"{cause} Check which files are before and after.")
    bands = summary.bands()
    versions = {"format_version": FORMAT_VERSION, "cdjax": __version__}
    write_json(out / RECORD, versions | {"made_with": record, "read_with": reading})
    missing = [pair for scene, pair in pairs.items() if not folder.label_path(scene).exists()]
    _make(missing, bands, source, recipe, out)
    cause = f"The source found no region in any of the {len(pairs):,} pairs."
    remedy = f"Try {'other words in --query' if recipe.query else 'another one'}, with a new --out."
    require(any(folder.regions(scene).any() for scene in pairs), f"{cause} {remedy}")
    return len(pairs), any((folder.read(pair, "prior") == CHANGED).any() for pair in pairs.values())


def _require_same(out: Path, record: dict[str, Any], reading: dict[str, Any]) -> None:
    if not (out / RECORD).exists():
        require(not any(out.glob("*")), f"{out} holds files that are no priors. Name a new folder as --out.")
        return
    stored, now = read_json(out / RECORD, FORMAT_VERSION), record | reading
    # An earlier release knew fewer sources, and did not note how it read.
    earlier = dataclasses.asdict(Recipe()) | stored["made_with"] | stored.get("read_with", {})
    differences = [f"{key} was {was!r}" for key, was in earlier.items() if was != now[key]]
    remedy = "Name a new folder as --out."
    require(not differences, f"{out} holds other priors: {'; '.join(differences)}. {remedy}")


def _make(scenes: list[Pair], bands: Bands, source: Source, recipe: Recipe, out: Path) -> None:
    def tiles() -> Generator[Tile, None, None]:
        for index, scene in enumerate(progress.track(scenes, "Making priors", len(scenes))):
            for piece in cut_tiles([scene], None):
                raw = piece.read()
                yield Tile(index, piece.window or Window(0, 0, *raw.before.shape[:2]), [raw[:2]], raw.valid)

    def predict(tile: Tile) -> np.ndarray:
        """Returns the tile's label and its regions, stacked."""
        piece = scenes[tile.pair].cut(tile.window)
        before, after = (
            source(bands.picture(bands.select(image, tile.valid)), piece, date)
            for image, date in zip(tile.dates[0], ("before", "after"), strict=True)
        )
        return np.stack([RULES[recipe.rule](before, after, recipe.threshold or 0), overlay(before, after)])

    def sink(scene: Pair, predictions: engine.Predictions) -> None:
        prior, count = ScenePrior.empty(scene.header()[:2]), 0
        for (_, window, dates, valid, *_), (label, regions) in predictions:
            prior.label[window.slices] = label if valid is None else np.where(valid, label, IGNORED)
            # The numbers wrap around at 16 bits, so they repeat only far beyond any crop.
            prior.regions[window.slices] = np.where(regions > 0, (regions + count) % (2**16 - 1) + 1, 0)
            count += regions.max()
            places, samples = fingerprint(dates[0][0], window)
            prior.fingerprint[places] = samples
        grid = scene.grid() if isinstance(scene, FilePair) else None
        write_prior(PriorFolder(out), scene.scene, prior, grid)

    engine.run(engine.Source(scenes, tiles()), lambda tiles: ((each, predict(each)) for each in tiles), sink)


def score_priors(settings: DataSettings, folder: Path, split: str | None) -> dict[str, float]:
    """Returns the scores, with unsure pixels taken as unchanged, and the share that is `unsure`."""
    labeled, tally, unsure = open_split(settings, split), Tally([0.5]), 0
    for pair in labeled.pairs:
        truth, prior = labeled.encoding.label(pair.read()), PriorFolder(folder).read(pair, "prior")
        tally.add((prior == CHANGED).astype("float32"), np.where(is_marked(truth), CHANGED, truth))
        unsure += int(((prior == IGNORED) & (truth != IGNORED)).sum())
    return tally.at(0.5).scores() | {"unsure": unsure / max(sum(tally.at(0.5)), 1)}
