"""Turns a folder's answers into labels that a network learns from."""

import dataclasses

from cdjax import progress
from cdjax.asking.mapping import MOST_TILES, AnswerMap
from cdjax.asking.tiles import Ground
from cdjax.data import answers
from cdjax.data.dataset import Dataset
from cdjax.data.discovery.layout import Layout
from cdjax.data.settings import SourceSettings
from cdjax.errors import require
from cdjax.imagery.pairs import IGNORED, UNCHANGED


def with_answers(dataset: Dataset, layout: Layout, settings: SourceSettings) -> Dataset:
    """Adds the probe's map of the ground that has no drawn label. Answers in val and test are unused."""
    assert layout.answers
    mapped, splits = AnswerMap(layout, settings), dataset.splits
    held_out, drawn = Ground([*splits.val, *splits.test]), Ground(splits.labeled)
    given = [
        each
        for each in mapped.located(answers.read_features(layout.answers))
        if not held_out.holds(*each[:3])
    ]
    mapped.fit(given)
    marked = {mapped.meaning(each.answer) for each in given} - {UNCHANGED, IGNORED}
    tiles = [
        tile
        for tile in dict.fromkeys([*mapped.fitted.answered, *mapped.tiles[:MOST_TILES]])
        if not (held_out.meets(tile) or drawn.meets(tile))
    ]
    if not (tiles and marked and (max(marked) > 0 or not mapped.classes)):
        what = "a class" if mapped.classes else "change"
        cause = f"No answer in {layout.answers} marks {what} on unlabelled ground"
        require(splits.labeled, f"{cause}. Answer more with `cdjax label`.")
        progress.say(f"{cause}, so only the drawn labels are learnt.")
        return dataset
    progress.say(f"Learning from the map that {len(given):,} answered places give, on {len(tiles):,} tiles.")
    # Marked as labelled, so that a tile differs from the unlabelled pair of the same ground.
    probed = {
        dataclasses.replace(tile, labeled=True, label=None): mapped.cell_map(tile)
        for tile in progress.track(tiles, "Mapping by the answers", len(tiles))
    }
    return dataclasses.replace(dataset, probed=probed)  # type: ignore[arg-type]
