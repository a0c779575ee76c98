"""Scores priors against drawn labels."""

from pathlib import Path

import numpy as np

from cdjax.data.prior_files import PriorFolder
from cdjax.data.settings import DataSettings
from cdjax.data.splits.labeled import open_split
from cdjax.evaluation.scores.counts import Tally
from cdjax.imagery.labels.values import CHANGED, IGNORED
from cdjax.imagery.pairs import is_marked


def score_priors(settings: DataSettings, folder: Path, split: str | None) -> dict[str, float]:
    """Returns the scores, with unsure pixels taken as unchanged, and the share that is `unsure`."""
    labeled, tally, unsure = open_split(settings, split), Tally([0.5]), 0
    for pair in labeled.pairs:
        truth, prior = labeled.encoding.label(pair.read()), PriorFolder(folder).read(pair, "prior")
        tally.add((prior == CHANGED).astype("float32"), np.where(is_marked(truth), CHANGED, truth))
        unsure += int(((prior == IGNORED) & (truth != IGNORED)).sum())
    return tally.at(0.5).scores() | {"unsure": unsure / max(sum(tally.at(0.5)), 1)}
