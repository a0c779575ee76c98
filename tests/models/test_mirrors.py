import jax
import numpy as np
import pytest

from cdjax.models.dino_fpn import DinoFPN
from cdjax.models.mirrors import mean_over_mirrors
from cdjax.models.network import Output, variable_shapes
from tests.models.support import random_variables
from tests.support import assert_close, normal


def test_each_mirror_image_is_turned_back_before_the_mean():
    def sums_from_the_top_left(values, coarse):
        return Output(values.cumsum(-3).cumsum(-2), 2 * coarse)

    values, coarse = np.float32([[1, 2], [4, 8]]).reshape(1, 2, 2, 1), normal(1, 3, 5, 2)
    output = mean_over_mirrors(sums_from_the_top_left, values, coarse)
    # A pixel counts itself four times, its row and column twice, and the far corner once.
    np.testing.assert_equal(np.asarray(output.logits)[0, ..., 0], [[24 / 4, 30 / 4], [36 / 4, 45 / 4]])
    assert_close(output.features, 2 * coarse, 1e-6)


@pytest.mark.slow
def test_without_dinov2s_part_dino_fpns_flips_are_four_predictions():
    variables, dates = random_variables(variable_shapes(DinoFPN(), 3), 0.1), normal(2, 1, 35, 41, 3)
    variables["params"]["context"]["conv"]["kernel"] *= 0
    plain = jax.jit(DinoFPN().apply)
    four = [np.flip(plain(variables, *np.flip(dates, axes)).logits, axes) for axes in ((), -3, -2, (-3, -2))]
    assert_close(jax.jit(DinoFPN(flips=True).apply)(variables, *dates).logits, np.mean(four, 0), 1e-4)
    assert np.abs(four[0] - np.mean(four, 0)).max() > 1e-2
