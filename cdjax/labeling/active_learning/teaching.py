"""Turns a folder's answers into labels that a network learns from."""

import dataclasses

from cdjax.data.dataset import Dataset
from cdjax.data.discovery.layout import Layout
from cdjax.data.placing import Places
from cdjax.data.settings import SourceSettings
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
    mapped, is_free = AnswerMap(places), set(free).__contains__
    mapped.fit(given)
    tiles = list(filter(is_free, dict.fromkeys([*mapped.fitted.answered, *places.tiles[:MOST_TILES]])))
    progress.say(f"Learning from the map that {len(given):,} answered places give, on {len(tiles):,} tiles.")
    # Marked as labelled, so that a tile differs from the unlabelled pair of the same ground.
    probed = {
        dataclasses.replace(tile, labeled=True, label=None): mapped.cell_map(tile)
        for tile in progress.track(tiles, "Mapping by the answers", len(tiles))
    }
    return dataclasses.replace(dataset, probed=probed)  # type: ignore[arg-type]
