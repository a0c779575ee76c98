import jax
import jax.numpy as jnp
import numpy as np

from cdjax.inference.tiles.hoisting import hoist
from cdjax.models.ops.conv import conv
from tests.support import assert_close, normal


def test_only_what_the_weights_alone_decide_is_prepared():
    def function(weights, values):
        return (
            values * jax.jit(jnp.exp)(weights["a"])
            + (weights["b"] + np.arange(3)) * values.sum()
            + jnp.ones(3)
        )

    weights, values = {"a": np.zeros(3, "f"), "b": np.ones(3, "f")}, np.float32([1, 2, 4])
    prepare, finish = hoist(function, weights, values)
    np.testing.assert_equal(jax.device_get(prepare(weights)), [np.ones(3), np.float32([1, 2, 3])])
    np.testing.assert_equal(np.asarray(finish(prepare(weights), values)), [9, 17, 26])


def test_a_result_may_depend_on_the_weights_alone():
    prepare, finish = hoist(lambda weights, _: 2 * weights, np.float32(3), np.float32(1))
    assert finish(prepare(np.float32(3)), np.float32(1)) == 6


def test_a_kernel_is_transformed_beforehand():
    kernel, images = normal(3, 3, 16, 5), normal(1, 8, 8, 16)
    prepare, finish = hoist(lambda kernel, images: conv(images, kernel), kernel, images)
    assert (36, 16, 5) in [each.shape for each in prepare(kernel)]
    assert_close(finish(prepare(kernel), images), conv(images, kernel), 1e-5)
