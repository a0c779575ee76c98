"""What must hold of a network in bfloat16."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cdjax.models.backbones import dinov2, swin
from cdjax.models.layers import Conv, LayerNorm, Linear, PReLU, TransposedConv
from cdjax.models.ops.attention import self_attention
from cdjax.models.ops.lowering import lowering
from tests.support import assert_close, normal


def gradients(layer, images, cotangent):
    def gradient(variables):
        return jax.vjp(lambda each: layer.apply(each, images), variables)[1](cotangent)[0]["params"]

    return jax.jit(gradient)(layer.init(jax.random.key(0), images))


@pytest.mark.parametrize("layer", [Linear(4), Conv(4, use_bias=True), TransposedConv(4), LayerNorm()])
def test_a_bias_gets_the_exact_sum_as_its_gradient(layer):
    images, cotangent = (normal(2, 30, 30, 4, seed=seed).astype(jnp.bfloat16) for seed in (0, 1))
    assert_close(gradients(layer, images, cotangent)["bias"], cotangent.astype(float).sum((0, 1, 2)), 1e-5)


@pytest.mark.parametrize(("layer", "expected"), [(LayerNorm(), [-999, 999]), (PReLU(), [-999, 0])])
def test_a_scale_gets_the_exact_sum_as_its_gradient(layer, expected):
    images = jnp.tile(jnp.array([-1, 1], jnp.bfloat16), (1, 27, 37, 1))  # bfloat16 has no number 999.
    np.testing.assert_allclose(gradients(layer, images, jnp.ones_like(images))["scale"], expected, atol=0.01)


@pytest.mark.parametrize("target", ["gpu", "accelerator"])
@pytest.mark.parametrize(
    ("block", "constants"), [(dinov2.Block(heads=1), (7,)), (swin.Block(shifted=False), ())]
)
def test_no_parameter_of_a_transformer_is_summed_in_bfloat16(block, constants, target):
    tokens = jnp.ones((3, 1, 8, 64), jnp.float32)
    variables = jax.eval_shape(lambda: block.init(jax.random.key(0), tokens, *constants))

    def loss(variables):
        return block.apply(variables, tokens.astype(jnp.bfloat16), *constants).astype(jnp.float32).sum()

    with lowering(target), pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.nn, "dot_product_attention", lambda query, key, value, **_: query * key * value)
        program = jax.jit(jax.grad(loss)).lower(variables).as_text()
    sums = [line for line in program.splitlines() if "applies stablehlo.add" in line]
    assert sums
    assert not [line for line in sums if line.endswith("bf16>")]


def test_plain_attention_demands_no_bfloat16_algorithm_of_a_gpu():
    def loss(qkv):
        return self_attention(qkv, heads=2, count=5).astype(jnp.float32).sum()

    with lowering("accelerator"):
        traced = jax.jit(jax.grad(loss)).trace(jnp.ones((1, 5, 48), jnp.bfloat16))
        programs = {name: traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu")}
    assert "lhs_precision_type = bf16" not in programs["cuda"]
    assert "lhs_precision_type = bf16" in programs["tpu"]
