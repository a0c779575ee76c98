import numpy as np
import pytest

from cdjax.imagery.bands import RGB
from cdjax.inference.tiles import ribbons
from cdjax.inference.tiles.blending import Fades, Tiling
from cdjax.runtime import devices
from tests.inference.support import direct
from tests.support import draw_pair


def tile_by_tile(model, before, after, overlap, flips):
    """Each padded tile goes through the network alone, and the maps are averaged under a sine's square."""
    depth = np.minimum(np.minimum(np.arange(32), np.arange(31, -1, -1)) + 0.5, max(overlap, 0.5))
    fade = np.sin(np.pi / 2 * depth / max(overlap, 0.5)) ** 2
    total, weight = np.zeros((2, *before.shape[:2]))
    for tile in Tiling(*before.shape[:2], 32, overlap):
        own = np.s_[: tile.height, : tile.width]
        for axes in flips:
            padded = np.full((2, 32, 32, 3), RGB.mean, np.uint8)
            padded[0][own], padded[1][own] = (np.flip(date[tile.slices], axes) for date in (before, after))
            total[tile.slices] += np.flip(direct(model, *padded)[own], axes) * np.outer(fade, fade)[own]
            weight[tile.slices] += np.outer(fade, fade)[own]
    return total / weight


@pytest.mark.parametrize("launch", [devices.Launch(8, at_once=True), devices.Launch(3, at_once=False)])
@pytest.mark.parametrize(("shape", "overlap"), [((50, 130), 6), ((20, 75), 0)])
def test_a_batch_and_tiles_in_turn_blend_as_single_tiles_do(
    model, detector, monkeypatch, launch, shape, overlap
):
    monkeypatch.setattr(devices, "launch_of", lambda *_: launch)
    before, after, _ = draw_pair(0, *shape)
    expected = tile_by_tile(model, before, after, overlap, [(), (0,), (1,), (0, 1)])
    assert np.ptp(expected) > 0.02
    found = detector.probability(before, after, overlap=overlap, flips=True, align=False)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_runs_of_several_pairs_share_a_ribbon_and_short_tiles_are_filled():
    runs = [
        ribbons.Run(*np.full((2, 1, 1, 1), value, np.uint8), Fades.of_one_tile(1, 1)) for value in (1, 2, 3)
    ]
    both = ribbons.stacked(list(ribbons.packed(runs, size=2, slots=2)), count=2, size=2, slots=2, fill=(9,))
    assert both.before[0, ..., 0].tolist() == [[1, 9, 2, 9], [9, 9, 9, 9]]
    assert both.lefts.tolist() == [[0, 2], [0, -1]]


@pytest.mark.parametrize(
    ("backend", "size", "parameters", "expected"),
    [
        ("gpu", 256, 10**7, (32, True)),
        ("gpu", 4096, 10**7, (1, True)),
        ("cpu", 256, 10**6, (16, False)),
        ("cpu", 256, 5 * 10**7, (1, True)),
    ],
)
def test_a_launch_follows_the_device_and_the_work(monkeypatch, backend, size, parameters, expected):
    monkeypatch.setattr("jax.default_backend", lambda: backend)
    assert devices.launch_of(size, parameters) == expected
