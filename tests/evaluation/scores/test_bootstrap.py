from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats

from cdjax.evaluation.scores.bootstrap import Blocks
from cdjax.imagery.pairs import Window

THRESHOLDS = [0.1, 0.3, 0.5, 0.7, 0.9]


def blocks_of(*scenes):
    """Each scene lists (P(change), label, pixels)."""
    blocks = Blocks(THRESHOLDS)
    for number, scene in enumerate(scenes):
        for probability, label, pixels in scene:
            blocks.add((number,), np.full(pixels, probability), np.full(pixels, label))
    return blocks


def test_the_interval_is_scipys_bootstrap():
    hits, misses = np.random.default_rng(0).integers(1, 200, (2, 30))
    scores = blocks_of(
        *([(0.8, 1, hit), (0.2, 1, miss)] for hit, miss in zip(hits, misses, strict=True))
    ).scores(0.5)
    expected = scipy.stats.bootstrap(
        (hits, misses),
        lambda hit, miss: hit.sum() / (hit + miss).sum(),
        paired=True,
        vectorized=False,
        method="percentile",
        n_resamples=4000,
        random_state=0,
    ).confidence_interval
    assert scores["iou"] == hits.sum() / (hits + misses).sum()
    assert (scores["iou_low"], scores["iou_high"]) == pytest.approx(expected, abs=0.012)


def test_blocks_count_by_their_change():
    blocks = blocks_of([(1.0, 1, 30)], [(1.0, 1, 10)], [(0.0, 0, 500)], [(0.0, 255, 9)])
    assert blocks.effective_count() == 40**2 / (30**2 + 10**2)


def test_one_odd_scene_does_not_move_the_threshold():
    usual, odd = [(0.6, 1, 10), (0.95, 1, 40)], [(0.95, 1, 50), (0.8, 0, 900)]
    blocks = blocks_of(*[usual] * 5, odd)
    assert blocks.total().best_threshold(THRESHOLDS) == 0.9
    assert blocks.safest_threshold(THRESHOLDS, "iou", 0.95) == 0.5


def test_the_threshold_moves_as_far_as_the_scenes_agree():
    """All gain from 0.3. One alone gains more from 0.1, at which the others lose."""
    usual = [[(0.4, 1, 40 + each), (0.9, 1, 60), (0.2, 0, 8)] for each in range(9)]
    blocks = blocks_of(*usual, [(0.2, 1, 150), (0.4, 1, 20)])
    assert blocks.total().best_threshold(THRESHOLDS) == 0.1
    assert blocks.safest_threshold(THRESHOLDS, "iou", 0.95) == 0.3


def test_change_in_one_place_is_no_evidence():
    assert blocks_of([(0.2, 1, 100)], [(0.0, 0, 100)]).safest_threshold(THRESHOLDS, "iou", 0.95) == 0.5


def test_hosts_may_share_out_the_blocks_in_any_order():
    parts = [Blocks(THRESHOLDS) for _ in range(3)]
    random = np.random.default_rng(0)
    for number in range(12):
        pixels = random.random(50), random.integers(2, size=50)
        parts[2].add((number // 3,), *pixels)
        parts[number % 2].add((number // 3,), *pixels)
    assert (parts[1] + parts[0]).scores(0.3) == parts[2].scores(0.3)


@pytest.mark.parametrize("tile", [7, 16, 50])
def test_squares_do_not_depend_on_the_tiles_that_fill_them(tile):
    label, pair, blocks = np.zeros((40, 50), np.uint8), SimpleNamespace(scene="x", window=None), Blocks([0.5])
    label[8:12, 8:12] = 1  # A quarter in each of four squares of 10 px.
    for window in Window(0, 0, *label.shape).tiles(tile):
        blocks.add_part(pair, window[:2], 10, np.float32(label[window.slices]), label[window.slices])
    assert blocks.effective_count() == 4
    assert tuple(blocks.total().at(0.5)) == (16, 0, 0, 40 * 50 - 16)
