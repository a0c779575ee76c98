"""Turns a folder's answers into labels that a network learns from."""

import dataclasses

from cdjax.data.dataset import Dataset
from cdjax.data.discovery.layout import Layout
from cdjax.data.ground import window_of
from cdjax.data.placing import Places
from cdjax.data.settings import SourceSettings
from cdjax.imagery.file_pair import FilePair
from cdjax.labeling.active_learning.mapping import MOST_TILES, AnswerMap
from cdjax.runtime import progress
from cdjax.runtime.errors import Finding


def with_answers(dataset: Dataset, layout: Layout, settings: SourceSettings) -> Dataset:
    """Adds the probe's map of the ground that has no drawn label. Answers in val and test are unused."""
    places, findings = Places(layout, settings), list[Finding]()
    given, free = places.for_training(dataset.splits, findings, dataset.left_out)
    progress.say(*findings)
    if not given:
        return dataset
    mapped, probed, needed = AnswerMap(places, given), {}, set[FilePair]()
    answered = {places.tile_at(*each[:3]) for each in given}
    tiles = sorted(free, key=lambda tile: tile not in answered)[:MOST_TILES]
    for tile in progress.track(tiles, "Mapping by the answers", len(tiles)):
        # Marked as labelled, so that a tile differs from the unlabelled pair of the same ground.
        probed[dataclasses.replace(tile, labeled=True, label=None)] = mapped.cell_map(tile)
        needed.update(mapped.tiles_in(tile.scene, window_of(tile)))
        if len(needed) >= MOST_TILES:
            break
    progress.say(f"Learning from the map that {len(given):,} answered places give, on {len(probed):,} tiles.")
    return dataclasses.replace(dataset, probed=probed)  # type: ignore[arg-type]
