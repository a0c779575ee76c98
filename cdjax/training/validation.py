"""Scoring during and after training."""

from collections.abc import Iterable, Iterator

from cdjax.data.pairs import Pair
from cdjax.inference.scoring import ScoredTile, predict_split
from cdjax.metrics import Tally
from cdjax.models.network import Variables
from cdjax.training.checkpoints import Choice
from cdjax.training.plan import Plan

# Finer near 0, since a model that has seen few labels is often far too sure that nothing changed.
_CANDIDATE_THRESHOLDS = (
    0.001,
    0.002,
    0.005,
    0.01,
    0.02,
    0.03,
    *(step / 20 for step in range(1, 20)),
    0.98,
    0.99,
)


def predict(plan: Plan, variables: Variables, pairs: list[Pair]) -> Iterator[ScoredTile]:
    return predict_split(plan.predictor, variables, plan.dataset, pairs, plan.settings.train.batch_size)


def count(tiles: Iterable[ScoredTile], thresholds: Iterable[float]) -> Tally:
    tally = Tally([*thresholds, 0.5])
    for tile in tiles:
        tally.add(tile.probability, tile.pixels.label)
    return tally


def judge(tiles: Iterable[ScoredTile], threshold: float | None, step: int, variables: Variables) -> Choice:
    """Scores val's tiles at the given threshold, or at the one that suits them best."""
    tally = count(tiles, [threshold] if threshold else _CANDIDATE_THRESHOLDS)
    threshold = threshold or tally.best_threshold()
    return Choice(step, threshold, tally.at(threshold).scores(), tally.at(0.5).scores(), variables)
