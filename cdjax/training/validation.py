"""Scores a model during and after training, and chooses its threshold."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cdjax.evaluation.scores import bootstrap
from cdjax.evaluation.scores.bootstrap import Blocks
from cdjax.evaluation.scores.counts import Tally
from cdjax.imagery import Pair
from cdjax.inference import engine
from cdjax.inference.saved import SavedModel
from cdjax.inference.sources import pair_source
from cdjax.inference.tiles.ensemble import Ensemble
from cdjax.methods import Method
from cdjax.models.network import Variables
from cdjax.runtime import hosts
from cdjax.training.checkpoints import ValidatedModel
from cdjax.training.plan import Plan
from cdjax.training.settings import EvalSettings

# Finer near 0, since a model that has seen few labels is often far too sure that nothing changed.
_NEAR_ZERO = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03)
_CANDIDATE_THRESHOLDS = (*_NEAR_ZERO, *(step / 20 for step in range(1, 20)), 0.98, 0.99)
_PROBED_TILES = 96


def block_side(plan: Plan, pairs: list[Pair]) -> int | None:
    return bootstrap.block_side(pairs, lambda pair: plan.dataset.sizes.get(pair.name) or pair.header()[:2])


def count(
    plan: Plan,
    variables: Variables,
    pairs: list[Pair],
    thresholds: Iterable[float],
    stop: Callable[[], bool] = bool,
    watch: Callable[[Pair, engine.Tile, np.ndarray], None] | None = None,
    **of_ensemble: Any,
) -> Blocks:
    """Predicts those pairs and counts their pixels. Each host takes a share, and `watch` sees its tiles."""
    blocks = Blocks([*thresholds, 0.5], plan.predictor.classes)
    side, size = block_side(plan, pairs), plan.predictor.tile_size

    def sink(pair: Pair, tiles: engine.Predictions) -> None:
        for tile, probability in tiles:
            blocks.add_part(pair, tile.window[:2], side, probability, tile.label)
            if watch:
                watch(pair, tile, probability)

    source = pair_source(pairs[hosts.own_share()], plan.dataset.read, size, stop)
    model = SavedModel(plan.predictor, variables, 0.5)
    engine.run(source, Ensemble([model], size, **of_ensemble), sink)
    first, *others = hosts.gather(blocks)
    return sum(others, first)


def candidates(fixed_threshold: float | None) -> tuple[float, ...]:
    return (fixed_threshold,) if fixed_threshold else _CANDIDATE_THRESHOLDS


def best_threshold(tally: Tally, settings: EvalSettings) -> float:
    return tally.best_threshold(candidates(settings.threshold), settings.metric)


def judge(blocks: Blocks, settings: EvalSettings, step: int, variables: Variables) -> ValidatedModel:
    """Scores a model on val, at the config's threshold or at the one that val chooses."""
    if (confidence := settings.threshold_confidence) and not settings.threshold:
        threshold = blocks.safest_threshold(_CANDIDATE_THRESHOLDS, settings.metric, confidence)
    else:
        threshold = best_threshold(blocks.total(), settings)
    return ValidatedModel(step, threshold, blocks.scores(threshold), blocks.scores(0.5), variables)


def threshold_without_val(plan: Plan, variables: Variables, stop: Callable[[], bool]) -> float:
    """Returns the threshold at which the model agrees best with the probe's map.

    That map lacks the rims of objects, and a network that learns it shrinks them further. Hence F2.
    """
    tiles = list(plan.dataset.probed)[:_PROBED_TILES]
    tally = count(plan, variables, tiles, _CANDIDATE_THRESHOLDS, stop=stop).total()
    return tally.best_threshold(_CANDIDATE_THRESHOLDS, "f2")


def pseudo_label_bounds(method: Method, state: Any) -> tuple[float, ...]:
    """Returns the P(change) up to which a pseudo-label says unchanged, and above which it says changed."""
    if not method.views:
        return ()
    unchanged, changed = map(float, method.thresholds(state))
    return min(1 - unchanged, changed), changed


def pseudo_label_scores(tally: Tally, low: float, high: float) -> dict[str, float]:
    """Scores the pseudo-labels that would be kept on val. The hidden training labels stay unopened."""
    below, above = tally.at(low), tally.at(high).scores()
    return {
        "pseudo_changed_precision": above["precision"],
        "pseudo_changed_recall": above["recall"],
        "pseudo_unchanged_precision": below.tn / max(below.tn + below.fn, 1),
    }
