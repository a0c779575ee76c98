from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdjax.inference.tiles import blending
from cdjax.inference.tiles.blending import Tiling, runs, window_of


@st.composite
def tilings(draw):
    size = draw(st.integers(2, 24))
    return Tiling(draw(st.integers(1, 60)), draw(st.integers(1, 60)), size, draw(st.integers(0, size // 2)))


def weighted(tiling, predict, keep=bool):
    for run in runs(tiling, keep, 3):
        window, (lefts, rows, columns) = window_of(run), tiling.fades(run)
        total = np.zeros(window[2:], np.float32)
        for tile, left, fade in zip(run, lefts, columns, strict=True):
            total[:, left : left + tile.width] += predict(tile) * np.outer(rows, fade)
        yield window, total


def blended(tiling, predict, strip_height=7, keep=bool):
    with mock.patch.object(blending, "STRIP_HEIGHT", strip_height):
        strips = list(tiling.blend(weighted(tiling, predict, keep)))
    assert [strip.top for strip in strips] == list(range(0, tiling.height, strip_height))
    return np.concatenate([strip.values for strip in strips])


@given(tilings(), st.integers(1, 30))
def test_tiles_that_agree_give_back_the_scene(tiling, strip_height):
    scene = np.random.default_rng(0).random((tiling.height, tiling.width), np.float32)
    scene[scene < 0.1], scene[scene > 0.8] = np.nan, 1
    result = blended(tiling, lambda window: scene[window.slices], strip_height)
    np.testing.assert_allclose(result, scene, atol=1e-6)
    assert not (result > 1).any()
    assert len(tiling) == len(list(tiling))


@given(tilings(), st.integers(0, 10**6))
def test_tiles_that_are_left_out_have_no_data(tiling, seed):
    random, scene = np.random.default_rng(seed), np.ones((tiling.height, tiling.width), np.float32)
    left_out = {tile for tile in tiling if random.random() < 0.3}
    for tile in left_out:
        scene[tile.slices] = np.nan
    result = blended(tiling, lambda _: 1, keep=lambda tile: tile not in left_out)
    np.testing.assert_allclose(result, scene, atol=1e-6)


@given(tilings())
def test_overlapping_tiles_need_padding_only_in_a_smaller_scene(tiling):
    whole = min(tiling.size, tiling.height), min(tiling.size, tiling.width)
    assert not tiling.overlap or {window[2:] for window in tiling} == {whole}


def test_tiles_that_disagree_fade_into_each_other():
    row = blended(Tiling(1, 12, 8, 4), lambda window: np.full(window[2:], window.left > 0, np.float32))[0]
    fade = np.sin(np.radians([11.25, 33.75, 56.25, 78.75])) ** 2
    np.testing.assert_allclose(row, [0, 0, 0, 0, *fade, 1, 1, 1, 1], atol=1e-6)


def test_a_strip_leaves_before_the_scene_has_been_read():
    tiling, read = Tiling(10_000, 64, 64, 8), []
    next(tiling.blend(weighted(tiling, lambda window: read.append(window) or 0)))
    assert read[-1].top == 5 * 56
